"""A source that delivers I and Q exchanged."""

from dataclasses import replace

from rxd.sources.base import Block, Source, StreamInfo


class SwappedSource:
    """A `Source` that undoes the exchange. Conjugating does so, but for a phase that no receiver sees."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def open(self) -> StreamInfo:
        return self._source.open()

    def read(self) -> Block | None:
        block = self._source.read()
        return block and replace(block, samples=block.samples.conj())

    def close(self) -> None:
        self._source.close()
