"""What the receiver's counts of failed bursts suggest. This needs no samples, so the daemon uses it too."""

from collections import Counter
from dataclasses import dataclass

from rxd.diagnose.explain.advice import Finding
from rxd.records import Burst, Outcome

SILENCE_S = 300.0
_LEAST_FAILURES = 3  # in a row
_PATIENCE_S = 5.0  # after which fewer will do, if nothing has ever decoded
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 60.0, 3600.0

_WEAK = "the signal may be too weak, or another may overlap it"
# What happened, the flags of `rxd replay` that may help, and the same for a config.
_CAUSES: dict[Outcome, tuple[str, str, str]] = {
    Outcome.WRONG_SYNC_WORD: (
        "frames arrive with sync word {sync}, which the channel filters out",
        "--sync-word {sync}",
        'set sync_word = {sync}, or "any", under [channel.lora]',
    ),
    Outcome.BAD_HEADER: (
        "preambles arrive at SF{sf} with no valid header after them: the frames may have inverted IQ, be of "
        "the other waveform, have no header, or be too weak",
        "",
        "check invert_iq and implicit under [channel.lora], waveform and [channel.raw]; "
        "`rxd inspect` on a [capture] tells which",
    ),
    Outcome.BAD_CRC: (
        f"headers decode, but payloads fail their CRC at {{snr}} dB SNR: {_WEAK}",
        "",
        "check the antenna and source.gain_db, and any ldro or implicit under [channel.lora]",
    ),
    Outcome.UNRELIABLE: (
        f"payloads at {{snr}} dB SNR are too uncertain to pass on: {_WEAK}",
        "",
        "check the antenna and source.gain_db, and any implicit under [channel.lora]",
    ),
    Outcome.UNKNOWN_CODING: (
        "PSK-CSS headers name a code that this version of rxd lacks",
        "",
        "update rxd, or send with another coding",
    ),
    Outcome.NEEDS_PHASE: (
        "frames carry phase bits, which the non-coherent receiver cannot read",
        "--receiver refined",
        'set receiver = "refined" on the channel',
    ),
    Outcome.SIGNAL_LOST: (
        "the signal stops inside each frame: samples are missing, or a fixed length is too long",
        "",
        "check the radio's overflows, and any length under [channel.raw] or implicit",
    ),
    Outcome.SAMPLES_LOST: (
        "gaps in the samples cut the frames",
        "",
        "lower source.sample_rate_hz, or check the cable and the host's load",
    ),
    Outcome.TRUNCATED: ("the recording ends inside a frame: record for longer", "", "record for longer"),
    Outcome.OVERLOADED: (
        "too many bursts overlap on one channel",
        "",
        "look for a jammer, or lower source.gain_db if the input clips",
    ),
    Outcome.INTERNAL_ERROR: ("rxd failed on the bursts", "", "report the traceback in this log"),
}


@dataclass(frozen=True, slots=True)
class Hint:
    finding: Finding
    advice: str  # in terms of a config


class Failures:
    """Counts failed bursts, and keeps the last of each kind."""

    def __init__(self) -> None:
        self._counts: Counter[Outcome] = Counter()
        self._last: dict[Outcome, dict[str, object]] = {}

    def __len__(self) -> int:
        return self._counts.total()

    def count(self, burst: Burst) -> None:
        if burst.outcome in _CAUSES:
            self._counts[burst.outcome] += 1
            sync = f"0x{burst.sync_word or 0:02X}"
            self._last[burst.outcome] = {"sync": sync, "sf": burst.sf, "snr": f"{burst.snr_db:z.0f}"}

    def hint(self) -> Hint | None:
        if not self._counts:
            return None
        # A frame that fails can leave several false preambles behind it.
        outcome = max(
            self._counts, key=lambda each: self._counts[each] / (1 + 2 * (each is Outcome.BAD_HEADER))
        )
        cause, flags, advice = (text.format(**self._last[outcome]) for text in _CAUSES[outcome])
        return Hint(Finding(outcome.value, cause, tuple(flags.split())), advice)


_SILENCE = Hint(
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

    def due(self, now_s: float, *, streaming: bool = True) -> Hint | None:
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
