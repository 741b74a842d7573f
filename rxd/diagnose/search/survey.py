"""From a recording to its signals.

The receiver glances at a grid of channels over the whole band. Then it listens, with all its defences, to any
chirps that can be measured and have not decoded. What it hears is sorted into signals. Only the receiver ever
says that a signal is there.
"""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rxd.channel import Channel
from rxd.diagnose.disturbances import disturbances
from rxd.diagnose.search.chirp_meter.candidates import find_candidates
from rxd.diagnose.search.chirp_meter.measure import Chirps
from rxd.diagnose.search.framing import find_framing
from rxd.diagnose.search.ghosts import unexplained, without_ghosts
from rxd.diagnose.search.grid import grid
from rxd.diagnose.search.listening import listen
from rxd.diagnose.search.second_hearing import hear_candidates, merged, strays_among
from rxd.diagnose.search.signals import (
    Signal,
    carrier_hz,
    channels_for,
    has_header,
    signals_of,
    symbol_samples,
    symbol_snr_db,
)
from rxd.diagnose.search.symbols import Symbols, read_symbols
from rxd.diagnose.streams import Stream, Watched
from rxd.receiver.effort import Effort
from rxd.records import Burst, Outcome, Tracks

MOST_BURSTS = 5000  # kept from one reading of the recording, which bounds the memory
MOST_DETAILED = 40  # bursts that keep their inner signals, for the report
_AROUND_BURSTS = 16  # more than the hearings that one frame gives
_MOST_UNDECODED = 32  # signals without a packet whose symbols are read again
_SAME_SIGNAL = 1 / 3  # of the bandwidth: carriers this close are heard by one channel
_MISTUNED = 0.1  # a bandwidth that is off by less than this share may still find a strong preamble
# Four levels of the SNR in one symbol. The receiver's threshold is at about 9.5 dB.
_LEAST_HEADER_DB = 6.0  # no true header can be read below this
_LEAST_PREAMBLE_DB = 10.0  # the skirts of strong signals raise false preambles up to here
_CLEAR_SYMBOL_DB = 12.0  # from here a symbol's peak is reliably the highest bin
_CLEAR_END_DB = 20.0  # from here noise is never taken for one more symbol
_WHOLLY_COVERED = 0.9  # the share of a burst under another signal that leaves not even its preamble clear
_METER_WEIGHT = 0.25  # the time of the meter's reading, as a share of one of the receiver's
_NO_TRACKS = Tracks(np.zeros(0), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, slots=True)
class Survey:
    signals: list[Signal]
    strays: list[Chirps]  # chirps in which the receiver found no preamble
    complete: bool = True  # false if there were too many signals or bursts to keep


def _light(burst: Burst) -> Burst:
    """A burst without its arrays, which take far more memory than the rest."""
    return replace(burst, detail=None, tracks=_NO_TRACKS, constellation=None)


def _bounded(bursts: Iterable[Burst]) -> list[Burst]:
    """The first bursts, and after those only each packet of a new kind, with the bursts around it.

    Those are needed because the new kind may be a ghost of one of them.
    """
    kept: list[Burst] = []
    passed: deque[Burst] = deque(maxlen=_AROUND_BURSTS)
    kinds, wanted = set(), MOST_BURSTS
    for burst in map(_light, bursts):
        place = round(carrier_hz(burst) / (_SAME_SIGNAL * burst.bandwidth_hz))
        kind = burst.waveform, burst.bandwidth_hz, burst.sf, place
        if burst.packet and kind not in kinds:
            kinds.add(kind)
            kept += passed
            passed.clear()
            wanted = max(wanted, len(kept) + 1 + _AROUND_BURSTS)
        (kept if len(kept) < wanted else passed).append(burst)
    return kept


def _is_mistuned(signal: Signal, others: Sequence[Signal]) -> bool:
    """Whether a signal without packets is one that has some, heard with a slightly wrong bandwidth."""
    return any(
        other.decoded
        and other.sf == signal.sf
        and 0 < abs(other.bandwidth_hz / signal.bandwidth_hz - 1) < _MISTUNED
        and abs(other.offset_hz - signal.offset_hz) < signal.bandwidth_hz
        for other in others
    )


def _is_real(signal: Signal, symbols: Symbols) -> bool:
    """Whether a signal without a packet has more to show than a faint preamble, which is easily chance."""
    snr_db = symbol_snr_db(symbols.burst)
    if signal.headerless:  # Another signal on the header counts as noise in the SNR.
        return symbols.follow_preamble and (snr_db > _LEAST_PREAMBLE_DB or bool(disturbances(symbols.burst)))
    if snr_db < _LEAST_HEADER_DB:  # Either something struck its data, or it is made of another signal.
        return symbols.follow_preamble and symbols.burst.conditions.interfered_share < _WHOLLY_COVERED
    return snr_db < _CLEAR_SYMBOL_DB or symbols.follow_preamble


def _at_full_length(signal: Signal, symbols: Symbols, sample_rate_hz: float) -> Signal:
    """The receiver stops after a bad header, but the frame goes on, and so do its ghosts."""
    if not signal.headerless or symbol_snr_db(symbols.burst) < _CLEAR_END_DB:
        return signal
    length = len(symbols.levels) * symbol_samples(symbols.burst, sample_rate_hz)
    bursts = (replace(each, stop_sample=round(each.data_start_sample + length)) for each in signal.bursts)
    return replace(signal, bursts=tuple(bursts))


def _with_framing(stream: Stream, signal: Signal, symbols: Symbols) -> Signal:
    """Only a CRC can show that there never was a header, if one passed by chance or the air was disturbed."""
    framing = find_framing(stream, symbols) if signal.headerless or signal.waveform == "lora" else None
    plainly_headerless = signal.headerless and not all(map(disturbances, signal.bursts))
    if framing and (framing.certain or plainly_headerless):
        return replace(signal, headerless=True, framing=framing)
    return signal


def _real_signals(stream: Stream, bursts: Sequence[Burst]) -> tuple[list[Signal], bool]:
    """The signals that `bursts` stand for, and whether there was room to examine them all.

    A packet proves a signal. Anything less may be a piece of some other signal, or of one that is the other
    way up, so its symbols are read again to see whether data follows the preamble.
    """
    rate_hz, center_hz = stream.sample_rate_hz, stream.center_hz
    packets = without_ghosts([each for each in bursts if each.packet], rate_hz)
    failures = [each for each in bursts if each.outcome is Outcome.BAD_HEADER or has_header(each, rate_hz)]
    failures = unexplained([each for each in failures if not each.packet], packets, rate_hz)
    signals = signals_of([*packets, *failures], rate_hz, center_hz)
    doubtful = [each for each in signals if not each.decoded and not _is_mistuned(each, signals)]
    doubtful.sort(key=lambda signal: -symbol_snr_db(signal.clearest))
    examined = doubtful[:_MOST_UNDECODED]
    readings = read_symbols(stream, [signal.clearest for signal in examined])
    proven = [burst for signal in signals if signal.decoded for burst in signal.bursts]
    likely = [
        (signal, symbols)
        for signal, symbols in zip(examined, readings, strict=True)
        if _is_real(signal, symbols)
    ]
    likely = [(_at_full_length(signal, symbols, rate_hz), symbols) for signal, symbols in likely]
    kept = without_ghosts(proven + [burst for signal, _ in likely for burst in signal.bursts], rate_hz)

    def framed(signal: Signal) -> Signal:
        own = (symbols for each, symbols in likely if any(burst is signal.clearest for burst in each.bursts))
        symbols = next(own, None)
        return _with_framing(stream, signal, symbols) if symbols else signal

    return [framed(signal) for signal in signals_of(kept, rate_hz, center_hz)], len(examined) == len(doubtful)


def survey(
    stream: Stream,
    *,
    also: Sequence[Channel] = (),
    workers: int = 1,
    on_progress: Callable[[float], None] = lambda share: None,
) -> Survey:
    """The signals in a stream that can be read again. `also` are channels to try besides the grid's.

    `on_progress` is told the share of the work that is done.
    """
    groups = grid(stream) or [[]]
    groups[-1] += also
    readings = [(channels, mirrored) for channels in groups for mirrored in (False, True)]

    def watched(reading: int) -> Stream:
        """The meter's reading is the last, and the shortest."""
        total, weight = max(stream.total_samples or 0, 1), 1 if reading < len(readings) else _METER_WEIGHT
        whole = len(readings) + _METER_WEIGHT
        return Watched(stream, lambda done: on_progress((reading + weight * done / total) / whole))

    bursts: list[Burst] = []
    for reading, (channels, mirrored) in enumerate(readings):
        heard = listen(watched(reading), channels, mirrored=mirrored, workers=workers, effort=Effort.GLANCE)
        bursts += _bounded(heard)
    candidates, all_listed = find_candidates(watched(len(readings)), [each for each in bursts if each.packet])
    signals, all_examined = _real_signals(stream, merged(bursts, hear_candidates(stream, candidates), stream))
    strays = strays_among(candidates, [burst for signal in signals for burst in signal.bursts], stream)
    return Survey(signals, strays, all_listed and all_examined)


def _alike(first: Signal, second: Signal) -> bool:
    return (
        first.kind == second.kind
        and abs(first.offset_hz - second.offset_hz) < _SAME_SIGNAL * first.bandwidth_hz
    )


def census(stream: Stream, found: Survey, workers: int = 1) -> Survey:
    """The same signals heard again on their own channels, with every burst, and the first ones in detail."""
    rate_hz, center_hz = stream.sample_rate_hz, stream.center_hz
    upright = channels_for(found.signals, rate_hz, center_hz, broad=True)
    swapped = channels_for(
        [each.mirrored() for each in found.signals if each.swapped], rate_hz, center_hz, broad=True
    )
    swapped = [replace(each, frequency_hz=2 * center_hz - each.frequency_hz) for each in swapped]
    bursts: list[Burst] = []
    complete = found.complete
    for channels, mirrored in ((upright, False), (swapped, True)):
        for count, burst in enumerate(
            listen(stream, channels, mirrored=mirrored, workers=workers, effort=Effort.DETAILED)
        ):
            if count == MOST_BURSTS:
                complete = False
                break
            # Twice as many as are drawn keep their detail, since some will turn out to be ghosts.
            bursts.append(burst if count < 2 * MOST_DETAILED else _light(burst))

    def origin(signal: Signal) -> Signal | None:
        alike = (each for each in found.signals if _alike(each, signal))
        return min(alike, key=lambda each: abs(each.offset_hz - signal.offset_hz), default=None)

    heard = [each for each in signals_of(bursts, rate_hz, center_hz) if each.decoded or origin(each)]
    # A frame at the threshold may be missed on a channel that is tuned a little differently.
    unheard = [each for each in found.signals if not any(_alike(each, other) for other in heard)]
    bursts = without_ghosts([burst for signal in heard + unheard for burst in signal.bursts], rate_hz)
    signals = [
        replace(signal, headerless=True, framing=first.framing)
        if (first := origin(signal)) and first.framing
        else signal
        for signal in signals_of(bursts, rate_hz, center_hz)
    ]
    return Survey(signals, found.strays, complete)
