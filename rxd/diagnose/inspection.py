"""Everything that `rxd inspect` finds out, as data and as words."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rxd.channel import Channel
from rxd.config.channel import channel_table, channel_toml
from rxd.diagnose.explain.advice import Finding
from rxd.diagnose.explain.recording_faults import Excerpts, check_health
from rxd.diagnose.explain.signal_notes import WAVEFORM_TITLES, remarks
from rxd.diagnose.search.signals import Signal, channels_for, needs_swap
from rxd.diagnose.search.survey import census, survey
from rxd.diagnose.streams import Stream
from rxd.records import Outcome
from rxd.units import format_hz, format_rate

SCHEMA = 1
COLUMNS = ("Waveform", "Offset kHz", "Bandwidth", "SF", "Inverted", "SNR dB", "Decoded", "Details")
NO_SIGNAL = "No chirp signal found."


def _details(signal: Signal) -> str:
    parts = []
    if signal.waveform == "lora":
        parts += [f"sync word 0x{signal.sync_word or 0:02X}", f"preamble {signal.preamble_symbols}"]
        parts += [f"coding rate {signal.coding}"] * bool(signal.coding)
        parts += [f"LDRO {'on' if signal.ldro else 'off'}"] * (signal.ldro is not None)
    elif signal.psk_order:
        parts += [f"PSK order {signal.psk_order}", f"coding {signal.coding}"]
    parts += ["no header"] * signal.headerless
    parts += [f"{n} {outcome}" for outcome, n in signal.outcomes.items() if outcome is not Outcome.DECODED]
    return ", ".join(parts)


@dataclass(frozen=True, slots=True)
class Inspection:
    name: str
    format: str
    sample_rate_hz: float
    center_hz: float
    total_samples: int
    signals: list[Signal]
    findings: list[Finding]

    @property
    def duration_s(self) -> float:
        return self.total_samples / self.sample_rate_hz

    def channels(self) -> list[Channel]:
        """Where I and Q are swapped, these hold once that is undone."""
        signals = [each.mirrored() for each in self.signals] if needs_swap(self.signals) else self.signals
        return channels_for(signals, self.sample_rate_hz, self.center_hz)

    def config(self) -> str:
        swap = "# I and Q are swapped: replay with --swap-iq.\n" * needs_swap(self.signals)
        return swap + "\n".join(map(channel_toml, self.channels()))

    def summary(self) -> str:
        rate, center = format_rate(self.sample_rate_hz), format_hz(self.center_hz)
        return f"{self.duration_s:.3f} s of {self.format} at {rate}, centred on {center}"

    def rows(self) -> list[tuple[str, ...]]:
        """The cells under `COLUMNS`."""
        return [
            (
                WAVEFORM_TITLES[signal.waveform],
                f"{signal.offset_hz / 1e3:+z.1f}",
                format_hz(signal.bandwidth_hz),
                str(signal.sf),
                "yes" if signal.inverted else "no",
                f"{signal.snr_db:z.1f}",
                f"{signal.outcomes[Outcome.DECODED]} of {len(signal.bursts)}",
                _details(signal),
            )
            for signal in self.signals
        ]

    def as_json(self) -> dict[str, Any]:
        return {
            "schema": SCHEMA,
            "file": self.name,
            "format": self.format,
            "sample_rate_hz": self.sample_rate_hz,
            "center_hz": self.center_hz,
            "duration_s": self.duration_s,
            "signals": [self._signal_json(signal) for signal in self.signals],
            "findings": [
                {"kind": each.kind, "message": each.message, "flags": list(each.flags)}
                for each in self.findings
            ],
            "channels": [channel_table(channel) for channel in self.channels()],
            "config": self.config(),
        }

    def _signal_json(self, signal: Signal) -> dict[str, Any]:
        fields: dict[str, Any] = {
            "waveform": signal.waveform,
            "offset_hz": round(signal.offset_hz, 1),
            "frequency_hz": round(self.center_hz + signal.offset_hz, 1),
            "bandwidth_hz": signal.bandwidth_hz,
            "sf": signal.sf,
            "inverted": signal.inverted,
            "snr_db": round(signal.snr_db, 1),
            "first_s": round(max(0, signal.bursts[0].start_sample) / self.sample_rate_hz, 6),
            "bursts": len(signal.bursts),
            "outcomes": {outcome.value: count for outcome, count in signal.outcomes.items()},
            "headerless": signal.headerless,
        }
        if signal.waveform == "psk-css":
            return fields | {"psk_order": signal.psk_order, "coding": signal.coding}
        return fields | {
            "sync_word": signal.sync_word,
            "preamble_symbols": signal.preamble_symbols,
            "coding_rate": signal.coding,
            "ldro": signal.ldro,
        }


def inspect(
    stream: Stream,
    name: str,
    format: str,
    path: str | None,
    workers: int = 1,
    on_progress: Callable[[float], None] = lambda share: None,
) -> Inspection:
    """`stream` must be one that can be read again. `path` is None for a pipe."""
    found = census(stream, survey(stream, workers=workers, on_progress=on_progress), workers)
    excerpts = Excerpts.of(stream)
    findings = check_health(stream, excerpts, format, path) + remarks(found, stream.sample_rate_hz)
    rate_hz, center_hz = stream.sample_rate_hz, stream.center_hz
    return Inspection(name, format, rate_hz, center_hz, excerpts.total_samples, found.signals, findings)
