"""Make a CURVE key pair, for the receiver or for one subscriber.

Writes NAME.key, to give to the other side, and NAME.key_secret, which only its owner can read.
Prints the public key. Never overwrites a file.
"""

import argparse
import sys
from pathlib import Path

from rxd.cli.tables import escape_text
from rxd.errors import InputError
from rxd.outputs.keys import write_key_pair


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the files' path without extension, such as server")


def run(args: argparse.Namespace) -> int:
    stem = Path(args.name.removesuffix(".key_secret").removesuffix(".key"))
    if args.name.endswith("/") or stem.name in ("", ".."):
        raise InputError(f"{args.name!r} names a folder: add the key's name, as in {str(stem / 'server')!r}")
    public, public_path, secret_path = write_key_pair(stem)
    print(public)
    print(escape_text(f"Wrote {public_path} (public) and {secret_path} (keep it private)."), file=sys.stderr)
    return 0
