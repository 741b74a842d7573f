"""The table of packets that `rxd run` prints on a terminal."""

from rxd.cli.tables import PacketTable
from rxd.outputs import Message
from rxd.outputs.base import IDLE_S, QueuedOutput, Report

_QUEUE_PACKETS = 1000


class TerminalOutput(QueuedOutput[Message]):
    """Queued like any output, so that a terminal that is paused or slow costs the receiver nothing."""

    name = "terminal"

    def __init__(self) -> None:
        super().__init__(_QUEUE_PACKETS, None)
        self._table = PacketTable()
        self.state = "ok"
        self._thread.start()

    def on_burst(self, report: Report) -> None:
        if report.packet:
            self._put(report.packet)

    def _serve(self) -> None:
        while not self._done():
            for packet in self._take(_QUEUE_PACKETS):
                try:
                    self._table.add(packet)
                    self.sent += 1
                except OSError:
                    self._drop(1, "the terminal has closed")
            if not self._queue and not self._done():
                self._sleep(IDLE_S)
