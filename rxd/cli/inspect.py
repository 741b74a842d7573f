"""Say what is in a recording, given nothing but its sample rate.

Finds the chirp signals anywhere in the band, prints the [[channel]] blocks that decode them, and names what
is wrong with the recording.
"""

import argparse
import json
import sys
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from rxd.aside import written_aside
from rxd.cli import flags
from rxd.cli.progress import share_bar
from rxd.cli.tables import encodable
from rxd.diagnose.explain.advice import Finding
from rxd.diagnose.spool import Spool
from rxd.diagnose.streams import Stream
from rxd.errors import InputError
from rxd.escaping import escape_text
from rxd.logs import note
from rxd.recordings import Recording, open_recording
from rxd.service.pipeline import available_cores, load_receiver

if TYPE_CHECKING:
    from rxd.diagnose.inspection import Inspection

PIPE_SAMPLES = 1 << 26  # kept of a pipe: half a gigabyte in a temporary file


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="SigMF, WAV, bare samples and more, or - for standard input")
    add("--json", action="store_true", help="print one JSON object, not text")
    add("--report", metavar="OUT.html", type=Path, help="also write a page with a waterfall and each burst")
    flags.add_recording_flags(parser)


def _check_report_path(path: Path, recording_path: str) -> None:
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"--report {path}: {'that is a folder' if path.is_dir() else 'no such folder'}")
    source = Path(recording_path)
    own = (source, *(source.parent / f"{source.stem}.sigmf-{part}" for part in ("meta", "data")))
    if path.exists() and any(each.exists() and path.samefile(each) for each in own):
        raise InputError(f"--report {path} would overwrite the recording")


def _rereadable(recording: Recording, resources: ExitStack) -> tuple[Stream, list[Finding]]:
    if recording.seekable:
        return recording, []
    spool = resources.enter_context(closing(Spool(recording, PIPE_SAMPLES)))
    spool.fill()
    message = f"only the pipe's first {spool.kept_samples} samples were read; a file is read to its end"
    return spool.head(), [] if spool.ended else [Finding("incomplete", message)]


def as_text(inspection: "Inspection") -> str:
    """Everything above the `[[channel]]` blocks is a comment, so the whole of it is a config."""
    from rxd.diagnose.inspection import COLUMNS, NO_SIGNAL

    lines = [f"{escape_text(inspection.name)}: {inspection.summary()}", ""]
    rows = [COLUMNS, *inspection.rows()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.ljust, row, widths)) for row in rows]
    lines += table if inspection.signals else [NO_SIGNAL]
    for finding in inspection.findings:
        lines += ["", f"Note: {finding}"]
    comments = "".join(f"# {line}".rstrip() + "\n" for line in lines)
    return f"{comments}\n{config}" if (config := inspection.config()) else comments


def run(args: argparse.Namespace) -> int:
    if args.report:
        _check_report_path(args.report, args.file)
    with ExitStack() as resources:
        recording = resources.enter_context(open_recording(args.file, flags=flags.recording_hints(args)))
        for origin in recording.origins:
            note(origin)
        stream, cut = _rereadable(recording, resources)
        load_receiver(note)
        from rxd.diagnose.inspection import inspect

        name, path = Path(recording.name).name, args.file if recording.seekable else None
        with share_bar("Inspecting", stream.total_samples, stream.sample_rate_hz) as advance:
            inspection = inspect(stream, name, recording.format, path, available_cores(), advance)
        inspection = replace(inspection, findings=inspection.findings + cut)
        if args.report:
            _write_report(args.report, inspection, stream)
        for warning in recording.warnings:
            note(warning, warning=True)
    text = json.dumps(inspection.as_json()) + "\n" if args.json else as_text(inspection)
    sys.stdout.write(encodable(text, sys.stdout.encoding))
    return 0


def _write_report(path: Path, inspection: "Inspection", stream: Stream) -> None:
    from rxd.diagnose.report.page import render_report
    from rxd.diagnose.report.plots import spectrogram

    try:
        with written_aside(path) as aside:
            aside.write_text(render_report(inspection, spectrogram(stream)), encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
    note(f"wrote {path}")
