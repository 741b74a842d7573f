"""A progress bar on a terminal, and nothing anywhere else."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    title: str, total_samples: int | None, sample_rate_hz: float
) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the number of samples done. Printed lines appear above the bar."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    columns = (
        TextColumn(title, markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TextColumn("{task.completed:.1f} s of signal"),
        TimeRemainingColumn(),
    )
    console = Console(stderr=True, soft_wrap=True)
    # rich would otherwise move piped results to the terminal.
    with Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as progress:
        task = progress.add_task("", total=None if total_samples is None else total_samples / sample_rate_hz)
        yield lambda samples: progress.update(task, completed=samples / sample_rate_hz)


@contextmanager
def share_bar(
    title: str, total_samples: int | None, sample_rate_hz: float
) -> Iterator[Callable[[float], None]]:
    """The same bar for work that reads a recording many times. Its function takes the share that is done."""
    with progress_bar(title, total_samples, sample_rate_hz) as advance:
        yield lambda share: advance(round(share * (total_samples or 0)))
