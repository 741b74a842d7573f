"""Writes a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_NAME_CHARACTERS = 48  # of the target's name, so that the temporary name is never too long for the folder


@contextmanager
def written_aside(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Gives a path to write to, which takes the place of `path` only if the block ends without an error.

    So a full disk or Ctrl-C leaves no cut file, and an earlier file of that name survives. A pipe or a
    device such as /dev/stdout cannot be replaced, and is given as it is. Raises `OSError`.
    """
    path = Path(path)
    target = Path(os.path.realpath(path))  # a link stays a link
    exists = path.exists()
    # In these cases writing directly either works, or fails with the error that the user should see.
    if exists and not (target.is_file() and os.access(target, os.W_OK) and os.access(target.parent, os.W_OK)):
        yield path
        return
    aside = target.with_name(f".{target.name[:_NAME_CHARACTERS]}.{secrets.token_hex(4)}.part")
    try:
        yield aside
        with aside.open("rb") as file:
            os.fsync(file.fileno())  # some file systems report a full disk no sooner
        if exists:
            shutil.copymode(target, aside)
        aside.replace(target)
    except OSError as error:
        if error.filename == str(aside):
            error.filename = str(path)
        raise
    finally:
        with suppress(OSError):
            aside.unlink()
