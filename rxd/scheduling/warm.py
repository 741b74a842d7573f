"""Loading the kernels before the first sample, so that no burst waits for the compiler.

The first start compiles them in other processes, on two cores if there are two. That also keeps the
compiler's memory out of this process.
"""

import contextlib
import gc
import os
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen

from rxd.channel import Channel
from rxd.compiler.jit import cache_folder, sources_digest, target_digest
from rxd.scheduling.exercises import BURSTS, EXERCISES, needed_for, self_test

_CHILD = "import sys; sys.path[:] = {path!r}; from rxd.scheduling.warm import _compile; _compile({names!r})"


def _marker(name: str) -> Path | None:
    folder = cache_folder()
    stamp = f"{sources_digest(Path(__file__))}-{target_digest()}"
    return folder / f"compiled-{stamp}-{name.replace(' ', '-')}" if folder else None


def _missing(names: Sequence[str]) -> list[str]:
    return [name for name in names if not ((marker := _marker(name)) and marker.exists())]


def is_compiled(channels: Sequence[Channel] | None = None) -> bool:
    """Whether `warm_up` will find its work on disk."""
    return not _missing(needed_for(channels))


def _compile(names: list[str]) -> None:
    """A child process's work. It prints each name, and so ends at the next one if its parent has gone."""
    gc.disable()  # The compiler makes millions of objects, and collecting them takes a tenth of its time.
    for name in names:
        EXERCISES[name]()
        print(name, flush=True)
    os._exit(0)  # Freeing those objects would take another second.


def _compile_elsewhere(names: list[str], cores: int, on_done: Callable[[str], object]) -> None:
    """Whatever fails there is left for this process to try, which then raises the error."""

    def run(share: list[str]) -> None:
        command = [sys.executable, "-c", _CHILD.format(path=list(map(str, sys.path)), names=share)]
        with (
            contextlib.suppress(OSError),
            Popen(command, stdin=DEVNULL, stdout=PIPE, stderr=DEVNULL, text=True) as child,
        ):
            for line in child.stdout or ():
                on_done(line.strip())

    # The bursts' kernels take about as long as all the others.
    shares = (
        [[name for name in names if (name == BURSTS) == alone] for alone in (True, False)]
        if cores > 1
        else [names]
    )
    threads = [threading.Thread(target=run, args=[share], daemon=True) for share in shares if share]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def warm_up(
    channels: Sequence[Channel] | None = None,
    *,
    cores: int = 1,
    on_progress: Callable[[str], object] | None = None,
) -> None:
    """Load or compile what these channels need, by default all. Raises if a kernel does not work."""
    names = needed_for(channels)
    missing, done = _missing(names), []

    def on_done(name: str) -> None:
        done.append(name)
        if on_progress:
            on_progress(f"compiled {len(done)} of {len(missing)}: {name}")

    if missing and cache_folder() and sys.executable:
        _compile_elsewhere(missing, cores, on_done)
    for name in names:
        EXERCISES[name]()
        if name in missing and name not in done:
            on_done(name)
    self_test()
    for marker in filter(None, map(_marker, missing)):
        with contextlib.suppress(OSError):
            marker.touch()
