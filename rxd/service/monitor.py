"""Turns the running parts' counters into `status` fields, and into warnings that say what to change."""

import statistics
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import structlog

from rxd.channel import Channel
from rxd.diagnose.explain.failed_bursts import LiveHints
from rxd.logs import Throttle
from rxd.records import Burst, Outcome
from rxd.service.pipeline import Pipeline, available_cores
from rxd.service.supervisor import SourceState, Supervisor

log = structlog.get_logger()

STATUS_INTERVAL_S = 1.0
_SILENT_S = 1.0  # a radio delivers many blocks a second, so one this silent has stalled
_CLIPPED_SHARE = 1e-4  # below this, clipping is a stray impulse and costs no frame
_RATE_TOLERANCE = 0.005  # crystals are within 0.02 %
_CALM_S = 5.0  # a warning stands until its cause has been absent this long
_REPEAT_S = 60.0  # a lasting trouble is logged this often


def status_fields(
    state: SourceState,
    channels: Sequence[Channel],
    pipeline: Pipeline | None,
    outcomes: Counter[Outcome],
    blanked_shares: Sequence[float] | None = None,
) -> dict[str, Any]:
    """A status from a pipeline alone, which is all that a replay has. `Monitor` adds the source's part.

    `blanked_shares` has a recent value for each channel. Without it, they are taken over the whole stream.
    """
    noise = pipeline.noise_dbfs if pipeline else [None] * len(channels)
    levels = [None if level is None else round(level, 2) for level in noise]
    known = [level for level in levels if level is not None]
    received = pipeline.samples_decoded if pipeline else 0
    blanked_s = pipeline.blanked_s if pipeline else [0.0] * len(channels)
    if blanked_shares is None:
        blanked_shares = [each / pipeline.decoded_s if pipeline and received else 0.0 for each in blanked_s]
    return {
        "source_state": state.value,
        "sample_rate_hz": pipeline.sample_rate_hz if pipeline else None,
        "center_hz": pipeline.center_hz if pipeline else None,
        "samples_received": received,
        "samples_dropped": pipeline.ring.tail - received if pipeline else 0,
        "overflows": 0,
        "reconnects": 0,
        "detections_dropped": pipeline.dropped_alarms if pipeline else 0,
        "load": round(pipeline.busy_s / pipeline.decoded_s, 4) if pipeline and received else 0.0,
        "backlog_s": round(pipeline.ring.backlog / pipeline.sample_rate_hz, 3) if pipeline else 0.0,
        "hurried_s": round(pipeline.hurried_s, 3) if pipeline else 0.0,
        "noise_floor_dbfs": statistics.median_low(known) if known else None,
        "blanked_share": round(sum(blanked_shares) / max(len(channels), 1), 6),
        "blanked_s": round(sum(blanked_s) / max(len(channels), 1), 6),
        "channels": [
            {
                "frequency_hz": channel.frequency_hz,
                "bandwidth_hz": channel.bandwidth_hz,
                "noise_floor_dbfs": level,
                "blanked_share": round(share, 6),
            }
            for channel, level, share in zip(channels, levels, blanked_shares, strict=True)
        ],
        "outcomes": {outcome.value: outcomes[outcome] for outcome in Outcome},
    }


@dataclass(frozen=True, slots=True)
class Hint:
    """Something that is wrong now, in words."""

    kind: str
    message: str
    advice: str | None = None


@dataclass(frozen=True, slots=True)
class _Warning:
    hint: Hint
    last_seen_s: float


class Monitor:
    """Lives on the event loop. `remarks` are about the set-up, and stand for the whole run."""

    def __init__(
        self, supervisor: Supervisor, channels: Sequence[Channel], remarks: Sequence[str] = ()
    ) -> None:
        self._supervisor = supervisor
        self._channels = channels
        self._started_s = time.monotonic()
        self._before: dict[str, float] = {}
        self._load = 0.0
        self._blanked_shares = [0.0] * len(channels)
        self._warnings: dict[str, _Warning] = {}
        self._remarks = [Hint("setup", remark) for remark in remarks]
        self._why_nothing_decodes: Hint | None = None
        self._throttles: dict[str, Throttle] = {}
        self._hints = LiveHints(self._started_s)
        self.outcomes: Counter[Outcome] = Counter()
        self.final_state: SourceState | None = None

    def count(self, burst: Burst) -> None:
        self.outcomes[burst.outcome] += 1
        self._hints.count(burst, time.monotonic())
        if burst.packet:
            self._why_nothing_decodes = None
        if burst.error:
            self._warn("internal_error", "a burst could not be processed", traceback=burst.error)

    @property
    def state(self) -> SourceState:
        """Judged from outside the reader thread, which may be stuck in a driver."""
        supervisor, stream = self._supervisor, self._supervisor.stream
        if self.final_state:
            return self.final_state
        silent = time.monotonic() - supervisor.last_samples_s > _SILENT_S
        held_back = stream is None or (stream.pipeline.ring.waits and stream.pipeline.ring.backlog)
        if supervisor.state is SourceState.STREAMING and silent and not held_back:
            return SourceState.STALLED
        return supervisor.state

    def fields(self, failed_outputs: Sequence[str] = ()) -> dict[str, Any]:
        """The status. `failed_outputs` has a sentence for each output that cannot deliver."""
        supervisor, stream = self._supervisor, self._supervisor.stream
        warnings = [warning.hint for warning in self._warnings.values()]
        warnings += [Hint("output_failed", sentence) for sentence in failed_outputs]
        link = supervisor.link
        hints = [*warnings, self._why_nothing_decodes, *self._remarks]
        return status_fields(
            self.state,
            self._channels,
            stream.pipeline if stream else None,
            self.outcomes,
            self._blanked_shares,
        ) | {
            "source": stream.info.description if stream else None,
            "source_error": supervisor.error,
            "uptime_s": round(time.monotonic() - self._started_s, 3),
            "samples_received": supervisor.samples_received,
            "samples_dropped": supervisor.samples_dropped,
            "samples_clipped": supervisor.samples_clipped,
            "overflows": supervisor.overflows,
            "overruns": supervisor.overruns,
            "reconnects": supervisor.reconnects,
            "stalls": supervisor.stalls,
            "link": link and asdict(link) | {"lag_s": round(link.lag_s, 3)},
            "load": round(self._load, 4),
            "warnings": sorted({warning.kind for warning in warnings}),
            "hints": [asdict(hint) for hint in hints if hint],
        }

    def review(self) -> None:
        """Call once a second."""
        supervisor, stream = self._supervisor, self._supervisor.stream
        if stream is None:
            return
        pipeline = stream.pipeline
        busy_s, decoded_s = self._rise("busy", pipeline.busy_s), self._rise("decoded", pipeline.decoded_s)
        self._load = busy_s / decoded_s if decoded_s else 0.0
        if decoded_s:
            rises_s = [
                self._rise(f"blanked {index}", total) for index, total in enumerate(pipeline.blanked_s)
            ]
            self._blanked_shares = [min(rise_s / decoded_s, 1.0) for rise_s in rises_s]

        behind = pipeline.ring.backlog > pipeline.ring.capacity / 2 and self._load > 1
        # A receiver that has stopped altogether sheds nothing more, and has not recovered for all that.
        stopped = "overloaded" in self._warnings and pipeline.ring.backlog and not decoded_s
        if self._rise("overruns", supervisor.overruns) or behind or stopped:
            spare = pipeline.workers < min(available_cores(), len(self._channels))
            self._warn(
                "overloaded",
                "the CPU cannot keep up",
                load=round(self._load, 2) if decoded_s else None,
                samples_dropped=supervisor.samples_dropped,
                advice=("raise processing.workers, " if spare else "")
                + "lower source.sample_rate_hz, or listen to fewer channels, spreading factors or waveforms",
            )
        if self._rise("hurried", pipeline.hurried_s):
            self._warn(
                "hurried",
                "the receiver is behind, and skips its defences against fading and interference",
                hurried_s=round(pipeline.hurried_s, 1),
                advice="if this recurs, lower source.gain_db or raise processing.workers",
            )
        if self._rise("overflows", supervisor.overflows):
            self._warn(
                "overflow",
                "the source lost samples",
                overflows=supervisor.overflows,
                advice="if this recurs, lower source.sample_rate_hz or check the cable and the host's load",
            )
        received = self._rise("received", supervisor.samples_received)
        if (clipped := self._rise("clipped", supervisor.samples_clipped)) > _CLIPPED_SHARE * received:
            self._warn(
                "clipping",
                "the input is clipping",
                percent=round(100 * clipped / max(received, clipped), 2),
                advice="set a lower source.gain_db",
            )
        measured_hz = stream.timeline.clock.measured_rate_hz() if stream.timeline else None
        if received and measured_hz and abs(measured_hz / pipeline.sample_rate_hz - 1) > _RATE_TOLERANCE:
            self._warn(
                "wrong_rate",
                "the source does not deliver the rate that it claims",
                measured_hz=round(measured_hz),
                advice="set a source.sample_rate_hz that the radio supports and its link can carry",
            )
        if (link := supervisor.link) and (self._rise("lag_resets", link.lag_resets) or link.lagging):
            self._warn(
                "lagging",
                "the stream from the server lags behind the air",
                lag_s=round(link.lag_s, 1),
                advice="the network cannot carry this rate: lower source.sample_rate_hz, or use a cable",
            )
        if hint := self._hints.due(time.monotonic(), streaming=self.state is SourceState.STREAMING):
            self._why_nothing_decodes = Hint(hint.finding.kind, hint.finding.message, hint.advice)
            log.warning(
                "nothing decodes", cause=hint.finding.kind, hint=hint.finding.message, advice=hint.advice
            )
        for name, warning in list(self._warnings.items()):
            if time.monotonic() - warning.last_seen_s > _CALM_S:
                del self._warnings[name]
                if name == "overloaded" and self._throttle("recovered").ready():
                    log.info("the CPU is keeping up again", load=round(self._load, 2))

    def _rise(self, name: str, total: float) -> float:
        """How much the counter `name` has grown since the last review."""
        before, self._before[name] = self._before.get(name, 0.0), total
        return max(total - before, 0.0)

    def _throttle(self, name: str) -> Throttle:
        return self._throttles.setdefault(name, Throttle(_REPEAT_S))

    def _warn(self, name: str, event: str, **details: Any) -> None:
        self._warnings[name] = _Warning(Hint(name, event, details.get("advice")), time.monotonic())
        if self._throttle(name).ready():
            log.warning(event, **details)
