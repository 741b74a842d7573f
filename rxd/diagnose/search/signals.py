"""Bursts sorted into signals, and the channels that decode those."""

from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import median, median_high
from typing import TypeVar

from rxd.channel import SPREADING_FACTORS, Channel, LoraHeader, LoraOptions, RawFormat, WaveformName
from rxd.diagnose.search.bandwidths import roundest
from rxd.records import Burst, Outcome

T = TypeVar("T")

_SAME_CARRIER_HZ = 2000.0
_CRYSTAL_HZ = 25e3  # how far from its channel a transmitter may be
_GHOST_DB = 12.0  # a radio's mirror image and the harmonics of clipping are weaker by more than this
_FAINT_DB = -10.0
_HEADER_SYMBOLS = 8
_NEIGHBOURS = 64


@dataclass(frozen=True, slots=True)
class Framing:
    """What a burst without a header turned out to be."""

    implicit: LoraHeader | None = None
    ldro: bool | None = None
    raw: RawFormat | None = None

    @property
    def certain(self) -> bool:
        """Only a CRC proves a guess at the length."""
        return self.implicit is not None and self.implicit.crc


def carrier_hz(burst: Burst) -> float:
    return burst.frequency_hz + burst.cfo_hz


def symbol_samples(burst: Burst, sample_rate_hz: float) -> float:
    return (1 << burst.sf) * sample_rate_hz / burst.bandwidth_hz


def has_header(burst: Burst, sample_rate_hz: float) -> bool:
    """Whether more than a preamble was understood."""
    if burst.outcome in (Outcome.TRUNCATED, Outcome.SAMPLES_LOST):
        length = (burst.stop_sample - burst.data_start_sample) / symbol_samples(burst, sample_rate_hz)
        return length > _HEADER_SYMBOLS + 0.5
    return burst.outcome not in (Outcome.BAD_HEADER, Outcome.OVERLOADED, Outcome.INTERNAL_ERROR)


def without_ghosts(bursts: Sequence[Burst], sample_rate_hz: float) -> list[Burst]:
    """In order of time, less second hearings, mirror images, and pieces of frames taken for preambles.

    Between equals, the earlier in `bursts` stays.
    """

    def explains(real: Burst, other: Burst) -> bool:
        symbol = symbol_samples(real, sample_rate_hz)
        if other.start_sample > real.stop_sample - symbol or other.stop_sample < real.start_sample + symbol:
            return False
        together = other.sf == real.sf and abs(other.data_start_sample - real.data_start_sample) < symbol / 2
        apart = abs(carrier_hz(real) - carrier_hz(other)) / max(real.bandwidth_hz, other.bandwidth_hz)
        weaker = other.rssi_dbfs < real.rssi_dbfs - _GHOST_DB
        if other.packet:
            same = bool(real.packet and real.packet.payload == other.packet.payload)
            return together and same and (apart < 0.6 or weaker)
        if has_header(other, sample_rate_hz):
            return (together and apart < 0.6) or (weaker and (together or other.snr_db < _FAINT_DB))
        slopes = (real.bandwidth_hz / other.bandwidth_hz) ** 2 * 2.0 ** (other.sf - real.sf)
        return (weaker and (together or apart < 1)) or (apart < 1 and abs(slopes - 1) < 0.15)

    def rank(burst: Burst) -> tuple[bool, bool, float]:
        return not burst.packet, not has_header(burst, sample_rate_hz), -round(burst.rssi_dbfs / 6)

    kept: list[Burst] = []
    for burst in sorted(bursts, key=rank):
        at = bisect_left(kept, burst.start_sample, key=lambda each: each.start_sample)
        if not any(explains(real, burst) for real in kept[max(0, at - _NEIGHBOURS) : at + _NEIGHBOURS]):
            insort(kept, burst, key=lambda each: each.start_sample)
    return kept


def commonest(values: Iterable[T | None]) -> T | None:
    counts = Counter(value for value in values if value is not None)
    return counts.most_common(1)[0][0] if counts else None


@dataclass(frozen=True, slots=True)
class Signal:
    """Bursts of one kind on one carrier. `inverted` PSK-CSS means that I and Q are swapped."""

    waveform: WaveformName
    offset_hz: float
    bandwidth_hz: float
    sf: int
    inverted: bool
    bursts: tuple[Burst, ...]
    headerless: bool = False  # no burst has a header that can be read
    framing: Framing | None = None

    @property
    def snr_db(self) -> float:
        return median(burst.snr_db for burst in self.bursts)

    @property
    def sync_word(self) -> int | None:
        return commonest(burst.sync_word for burst in self.bursts)

    @property
    def preamble_symbols(self) -> int:
        return median_high(burst.preamble_symbols for burst in self.bursts)

    @property
    def coding(self) -> str | None:
        if self.framing and self.framing.implicit:
            return f"4/{4 + self.framing.implicit.coding_rate}"
        return commonest(burst.packet.coding for burst in self.bursts if burst.packet)

    @property
    def ldro(self) -> bool | None:
        found = commonest(burst.packet.ldro for burst in self.bursts if burst.packet)
        return self.framing.ldro if found is None and self.framing else found

    @property
    def psk_order(self) -> int | None:
        return commonest(burst.packet.psk_order for burst in self.bursts if burst.packet)

    @property
    def outcomes(self) -> Counter[Outcome]:
        return Counter(burst.outcome for burst in self.bursts)

    @property
    def swapped(self) -> bool:
        return self.inverted and self.waveform == "psk-css"

    def mirrored(self) -> "Signal":
        """The signal as it is once I and Q are exchanged. Its bursts stay as they were heard."""
        return replace(self, offset_hz=-self.offset_hz, inverted=not self.inverted)


def _clusters(
    items: Iterable[T], kind: Callable[[T], Hashable], place: Callable[[T], float], span: Callable[[T], float]
) -> list[list[T]]:
    """Items of one kind whose places lie within a span."""
    clusters: list[list[T]] = []
    latest: dict[Hashable, list[T]] = {}
    for item in sorted(items, key=place):
        cluster = latest.get(kind(item))
        if cluster is None or place(item) - place(cluster[0]) > span(item):
            clusters.append(cluster := [])
            latest[kind(item)] = cluster
        cluster.append(item)
    return clusters


def signals_of(bursts: Sequence[Burst], sample_rate_hz: float, center_hz: float) -> list[Signal]:
    """In the order in which they first appear."""
    signals = []
    for cluster in _clusters(
        bursts,
        lambda burst: (burst.waveform, burst.bandwidth_hz, burst.sf, burst.inverted),
        carrier_hz,
        lambda burst: min(_SAME_CARRIER_HZ, burst.bandwidth_hz / 8),
    ):
        first, offset_hz = cluster[0], median(map(carrier_hz, cluster)) - center_hz
        ordered = tuple(sorted(cluster, key=lambda burst: burst.start_sample))
        headerless = all(burst.outcome is Outcome.BAD_HEADER for burst in cluster)
        signals.append(
            Signal(
                first.waveform, offset_hz, first.bandwidth_hz, first.sf, first.inverted, ordered, headerless
            )
        )
    return sorted(signals, key=lambda signal: signal.bursts[0].start_sample)


def needs_swap(signals: Sequence[Signal]) -> bool:
    """PSK-CSS is never sent inverted, so it shows which way round I and Q are."""
    counts = Counter(each.inverted for each in signals if each.waveform == "psk-css" for _ in each.bursts)
    return counts[True] > counts[False]


def inside_band(offset_hz: float, bandwidth_hz: float, sample_rate_hz: float) -> float:
    room_hz = max(0, int(sample_rate_hz - bandwidth_hz) // 2)
    return float(min(max(offset_hz, -room_hz), room_hz))


def channels_for(
    signals: Sequence[Signal], sample_rate_hz: float, center_hz: float, *, broad: bool = False
) -> list[Channel]:
    """The fewest channels that decode `signals`, apart from swapped PSK-CSS, which no channel can.

    `broad` channels also listen for the other waveform and spreading factors, and are at the centre if
    a crystal's error can explain the offset.
    """
    channels = []
    for cluster in _clusters(
        (each for each in signals if not each.swapped and (each.sf >= 7 or each.framing)),
        lambda each: (each.bandwidth_hz, each.inverted, each.framing, each.framing and each.sf),
        lambda each: each.offset_hz,
        lambda each: min(each.bandwidth_hz / 3, 2 * _CRYSTAL_HZ),
    ):
        first, low_hz, high_hz = cluster[0], cluster[0].offset_hz, cluster[-1].offset_hz
        slack_hz = min(first.bandwidth_hz / 100, 500.0) + (high_hz - low_hz) / 8
        middle_hz = center_hz + (low_hz + high_hz) / 2
        offset_hz = roundest(middle_hz - slack_hz, middle_hz + slack_hz) - center_hz
        if broad and max(-low_hz, high_hz) < min(first.bandwidth_hz / 5, _CRYSTAL_HZ):
            offset_hz = 0.0
        framing = first.framing or Framing()
        waveforms = tuple(sorted({each.waveform for each in cluster}, reverse=True))
        sfs = tuple(sorted({each.sf for each in cluster}))
        if broad and not first.framing:
            waveforms, sfs = waveforms if first.inverted else Channel().waveforms, SPREADING_FACTORS
        channels.append(
            Channel(
                center_hz + inside_band(offset_hz, first.bandwidth_hz, sample_rate_hz),
                first.bandwidth_hz,
                waveforms,
                sfs,
                raw=framing.raw,
                lora=LoraOptions(ldro=framing.ldro, invert_iq=first.inverted, implicit=framing.implicit),
            )
        )
    return channels
