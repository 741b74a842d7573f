"""CURVE key files, in ZeroMQ's certificate format so that any binding can load them."""

import os
import re
from pathlib import Path

import zmq

from rxd.config.outputs import CurveConfig, parse_curve_key
from rxd.errors import InputError
from rxd.textfile import decode_text

MAX_SECRET_BYTES = 16_384


def read_secret_text(path: Path, what: str) -> str:
    """A small text file, as any editor saves it."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SECRET_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the {what} {path}: {error.strerror}") from None
    if len(data) > MAX_SECRET_BYTES:
        raise InputError(f"{path} is too large to be a {what}")
    text = decode_text(data)
    if "\ufffd" in text:
        raise InputError(f"the {what} {path} is not text")
    return text


def read_key(path: Path, kind: str) -> bytes:
    """The "public" or "secret" key of a certificate, or of a file that holds nothing but the key."""
    text = read_secret_text(path, "key file")
    found = re.search(rf"""^\s*{kind}-key\s*=\s*["']?([^"'\s]+)""", text, re.MULTILINE)
    try:
        return parse_curve_key(found[1] if found else text).encode()
    except InputError:
        suffix = ".key_secret" if kind == "secret" else ".key"
        raise InputError(f"{path} holds no {kind} key: give the {suffix} file from `rxd keygen`") from None


def server_keys(config: CurveConfig) -> tuple[bytes, frozenset[bytes]]:
    """The server's secret key, and the public keys of the clients that it admits."""
    allowed = {key.encode() for key in config.allowed_keys}
    allowed.update(read_key(path, "public") for path in config.allowed_key_files)
    return read_key(config.secret_key_file, "secret"), frozenset(allowed)


def write_key_pair(stem: Path) -> tuple[str, Path, Path]:
    """Make STEM.key and STEM.key_secret, never over an existing file. Returns the public key and both."""
    public, secret = (key.decode() for key in zmq.curve_keypair())
    public_path, secret_path = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    certificate = f'metadata\ncurve\n    public-key = "{public}"\n'
    files = (
        (
            secret_path,
            0o600,
            f'# CURVE secret key. Keep it private.\n{certificate}    secret-key = "{secret}"\n',
        ),
        (public_path, 0o644, f"# CURVE public key. Give it to the other side.\n{certificate}"),
    )
    made = []
    for path, mode, text in files:
        try:
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
                made.append(path)
                file.write(text)
        except OSError as error:
            for half in made:
                half.unlink()
            raise InputError(f"cannot create {path}: {error.strerror}") from None
    return public, public_path, secret_path
