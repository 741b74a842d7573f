"""The commonest cause among failed bursts. This needs no samples, so the daemon uses it too."""

from rxd.diagnose.explain.advice import Finding
from rxd.diagnose.explain.causes import Cause, cause_of
from rxd.records import Burst, Outcome

SILENCE_S = 300.0  # with no burst at all, before the daemon says so. Many sensors send every few minutes
_LEAST_FAILURES = 3  # in a row before a hint, since a working link loses the odd frame
_PATIENCE_S = 5.0  # after which fewer failures will do, if nothing has ever decoded
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 60.0, 3600.0  # between two hints, so that they cannot flood the log
_BAD_HEADER_WEIGHT = 1 / 3  # a frame that fails can leave several false preambles behind it


class Failures:
    """Counts failed bursts by their cause, and keeps the latest wording of each."""

    def __init__(self) -> None:
        self._count = 0
        self._weights: dict[str, float] = {}
        self._latest: dict[str, Cause] = {}

    def __len__(self) -> int:
        return self._count

    def count(self, burst: Burst) -> None:
        if burst.packet:
            return
        cause = cause_of(burst)
        kind, weight = cause.finding.kind, _BAD_HEADER_WEIGHT if burst.outcome is Outcome.BAD_HEADER else 1
        self._count += 1
        self._weights[kind] = self._weights.get(kind, 0) + weight
        self._latest[kind] = cause

    def hint(self) -> Cause | None:
        return self._latest[max(self._weights, key=self._weights.__getitem__)] if self._count else None


_SILENCE = Cause(
    Finding("silence", "no burst has been heard for a long time"),
    "if something is sending, check the antenna, and the channel's frequency_hz, bandwidth_hz, sf and "
    "invert_iq; `rxd inspect` on a recording gives them",
)


class LiveHints:
    """Decides when a running receiver should speak up. Each hint doubles the pause before the next."""

    def __init__(self, now_s: float) -> None:
        self.failures = Failures()  # since the last packet or hint
        self._heard_s = self._due_s = now_s
        self._pause_s = _FIRST_PAUSE_S
        self._decoded = False

    def count(self, burst: Burst, now_s: float) -> None:
        self._heard_s = now_s
        if burst.packet:
            self.failures, self._decoded = Failures(), True
        else:
            self.failures.count(burst)

    def due(self, now_s: float, *, streaming: bool = True) -> Cause | None:
        quiet_s = now_s - self._heard_s
        enough = len(self.failures) >= _LEAST_FAILURES or (not self._decoded and quiet_s > _PATIENCE_S)
        hint = self.failures.hint() if enough else None
        if not streaming:  # an absent radio has its own warning
            self._heard_s = now_s if not self.failures else self._heard_s
        elif hint is None and quiet_s > SILENCE_S:
            hint = _SILENCE
        if hint is None or now_s < self._due_s:
            return None
        self._due_s, self._pause_s = now_s + self._pause_s, min(2 * self._pause_s, _LONGEST_PAUSE_S)
        self.failures = Failures()
        return hint
