"""A chirp receiver for SDRs: PSK-CSS and LoRa in, packets out over ZeroMQ."""

import argparse
import importlib
import io
import os
import re
import signal
import sys
from collections.abc import Sequence
from typing import Any

from rxd.errors import InputError

# Each is a module in this package, with `add_arguments(parser)` and `run(args)`. Only the chosen one is
# imported, so that no command waits for another's libraries.
COMMANDS = {
    "run": "receive from a radio and publish, until stopped",
    "replay": "decode a recording",
    "record": "save a radio's samples as SigMF",
    "listen": "subscribe to a running receiver and print what it hears",
    "demo": "try the receiver on simulated transmitters",
    "synth": "write a recording of given payloads",
    "send": "transmit payloads through a radio",
    "linktest": "send numbered frames, receive them, and judge the link",
    "inspect": "say what is in a recording",
    "check": "validate a config, or make one from flags",
    "devices": "list radios",
    "keygen": "make a key pair for encrypted publishing",
}
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:
        from importlib.metadata import version

        print(f"rxd {version('rxd')}")
        parser.exit()


def build_parser(chosen: str | None) -> argparse.ArgumentParser:
    """The parser, with the flags of the `chosen` command alone."""
    parser = argparse.ArgumentParser(
        prog="rxd", description=__doc__, epilog="`rxd COMMAND --help` lists a command's flags."
    )
    parser.add_argument("--version", action=_ShowVersion, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        # An abbreviation that works today would stop a later version from adding a similar flag.
        command = commands.add_parser(
            name, help=summary, allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        if name != chosen:
            continue
        module = importlib.import_module(f"rxd.cli.{name}")
        command.description = module.__doc__
        command.set_defaults(_run=module.run)
        module.add_arguments(command)
        logs = command.add_argument_group("logs, on standard error")
        logs.add_argument(
            "--log-level",
            choices=("debug", "info", "warning", "error"),
            type=str.lower,
            default=command.get_default("log_level") or "info",
            help="(default: %(default)s)",
        )
        logs.add_argument(
            "--log-format",
            choices=("auto", "text", "json"),
            type=str.lower,
            default="auto",
            help="(default: auto, which is text on a terminal and JSON elsewhere)",
        )
    return parser


def _join_negative_values(words: Sequence[str]) -> list[str]:
    """argparse takes the `-200k` of `--frequency -200k` for a flag, unless an equals sign joins the two."""
    joined: list[str] = []
    for word in words:
        if joined and re.match(r"-\.?\d", word) and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _import_structlog_alone() -> None:
    """structlog imports much of rich if it can, which adds a tenth of a second for tracebacks that rxd
    does not use."""
    if "rich" not in sys.modules:
        sys.modules["rich"] = None  # type: ignore[assignment]
        try:
            importlib.import_module("structlog")
        finally:
            del sys.modules["rich"]


def main(argv: Sequence[str] | None = None) -> int:
    words = _join_negative_values(sys.argv[1:] if argv is None else argv)
    chosen = words[0] if words else None
    if chosen == "run":
        # Nothing is held until the daemon installs its own handlers, after a second of imports.
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: os._exit(0))
    # rxd has no large matrices, and BLAS's idle threads would spin on the cores that it needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Names and texts come in any script, and a terminal that lacks a letter is no reason to stop.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")
    _import_structlog_alone()
    from rxd import logs  # slow, so after the handlers

    try:
        parser = build_parser(chosen)
        if not words:
            parser.print_help(sys.stderr)
            return EXIT_BAD_INPUT
        args = parser.parse_args(words)
        logs.configure(args.log_level, args.log_format)
        status: int = args._run(args)
        sys.stdout.flush()
    except InputError as error:
        print(f"rxd {chosen}: error: {logs.printable(str(error))}", file=sys.stderr)
        return EXIT_BAD_INPUT
    except BrokenPipeError:
        # The reader, such as `head`, has all that it wants. Python would complain as it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    return status
