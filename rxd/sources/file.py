"""A recording, played in real time."""

from collections.abc import Iterator

import structlog

from rxd.errors import InputError
from rxd.recordings import Recording
from rxd.sources.base import Block, StreamInfo
from rxd.sources.pacing import Pacer

log = structlog.get_logger()

# A pipe may be fed by a radio whose crystal is fast. Reading at just the nominal rate would overflow it.
_PIPE_HEADROOM = 1.01


class FileSource:
    """Plays an open recording, which its owner closes."""

    def __init__(self, recording: Recording, name: str, *, loop: bool = False) -> None:
        if loop and not recording.seekable:
            raise InputError(f"source.loop is set, but {name} is a pipe and cannot be read twice")
        self._recording = recording
        self._name = name
        self._loop = loop
        self._blocks: Iterator[Block] = iter(())
        self._warnings_logged = 0

    def open(self) -> StreamInfo:
        self._blocks = self._play()
        return StreamInfo(self._recording.sample_rate_hz, self._recording.center_hz, self._name)

    def read(self) -> Block | None:
        try:
            block = next(self._blocks, None)
        except (InputError, OSError) as error:
            # Opening it again would publish its packets twice.
            log.error("the recording cannot be read further", error=str(error))
            block = None
        warnings = self._recording.warnings
        for warning in warnings[self._warnings_logged :]:
            log.warning("flaw in the recording", detail=warning)
        self._warnings_logged = len(warnings)
        return block

    def close(self) -> None:
        self._blocks = iter(())

    def _play(self) -> Iterator[Block]:
        recording = self._recording
        pacer = Pacer(recording.sample_rate_hz * (1 if recording.seekable else _PIPE_HEADROOM))
        while True:
            played = 0
            for block in recording.blocks(pacer.block_samples):
                played += len(block.samples)
                pacer.wait(len(block.samples))
                yield block
            if not (self._loop and played):
                return
