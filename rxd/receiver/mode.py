"""One waveform at one spreading factor and bandwidth: what every stage of a burst needs to know."""

from dataclasses import dataclass

from rxd.dsp.symbols import SymbolReader
from rxd.receiver.contract import Waveform

CLOCK_PPM = 25.0  # standard deviations that the estimators assume before they see a burst
DRIFT_HZ_PER_S = 400.0


@dataclass(frozen=True, slots=True)
class Mode:
    waveform: Waveform
    bandwidth_hz: float
    reader: SymbolReader
    unsteadiness: float  # scales both of those

    @classmethod
    def of(cls, waveform: Waveform, bandwidth_hz: float, *, steady: bool = False) -> "Mode":
        """`steady` is the paper's channel, whose delay and frequency never change."""
        return cls(
            waveform, bandwidth_hz, SymbolReader(waveform.sf, waveform.matched_pulse), 1e-4 if steady else 1.0
        )

    @property
    def size(self) -> int:
        return self.reader.size

    @property
    def symbol_s(self) -> float:
        return self.size / self.bandwidth_hz

    @property
    def usual_slip_chips(self) -> float:
        """How far a symbol's delay usually differs from the last one's."""
        return self.unsteadiness * CLOCK_PPM * 1e-6 * self.size

    @property
    def usual_drift_bins(self) -> float:
        """The same for its frequency."""
        return self.unsteadiness * min(DRIFT_HZ_PER_S * self.symbol_s**2, 0.4)
