"""One waveform at one spreading factor and bandwidth: what every stage of a burst needs to know."""

from dataclasses import dataclass

from rxd.dsp.symbols import SymbolReader
from rxd.receiver.contract import Waveform

# The standard deviations that the estimators assume before they see a burst. Wider ones cost sensitivity, and
# narrower ones lose poor transmitters. Common crystals are sold as ±20 ppm, and the real recordings in the
# tests drift by up to 720 Hz/s.
CLOCK_PPM = 25.0
DRIFT_HZ_PER_S = 400.0
# Derived: the phase of a faster drift bends by over half a turn a symbol, so one phase a symbol aliases.
_MOST_USUAL_DRIFT_BINS = 0.4
# The paper's channel has no clock error or drift. This share of the usual ones stands for none, since the
# estimators divide by it.
_PAPER_UNSTEADINESS = 1e-4


@dataclass(frozen=True, slots=True)
class Mode:
    waveform: Waveform
    bandwidth_hz: float
    reader: SymbolReader
    unsteadiness: float  # scales the usual clock error and drift

    @classmethod
    def of(cls, waveform: Waveform, bandwidth_hz: float, *, steady: bool = False) -> "Mode":
        """`steady` is the paper's channel, whose delay and frequency never change."""
        reader = SymbolReader(waveform.sf, waveform.matched_pulse)
        return cls(waveform, bandwidth_hz, reader, _PAPER_UNSTEADINESS if steady else 1.0)

    @property
    def size(self) -> int:
        """The chips in a symbol, which is also the number of bins."""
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
        """How far a symbol's frequency usually differs from the last one's."""
        return self.unsteadiness * min(DRIFT_HZ_PER_S * self.symbol_s**2, _MOST_USUAL_DRIFT_BINS)
