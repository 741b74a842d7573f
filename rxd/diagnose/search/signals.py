"""Bursts sorted into signals, and the channels that decode those."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import median, median_high
from typing import TypeVar

from rxd.channel import SPREADING_FACTORS, Channel, LoraHeader, LoraOptions, RawFormat, WaveformName
from rxd.diagnose.search.bandwidths import inside_band, roundest
from rxd.records import Burst, Outcome

T = TypeVar("T")

HEADER_SYMBOLS = 8  # in both waveforms
# One transmitter's bursts lie within this many hertz, and on a narrow channel within this share of it.
_SAME_CARRIER_HZ, _SAME_CARRIER_SHARE = 2000.0, 1 / 8
# A transmitter may lie this far from its channel (27 ppm at 915 MHz), but at most this share of its width.
_CRYSTAL_HZ, _CRYSTAL_SHARE = 25e3, 1 / 5
_ONE_CHANNEL_SHARE = 1 / 3  # of the bandwidth: carriers this close share a channel at no loss worth noting
_ROUNDING_HZ, _ROUNDING_SHARE = 500.0, 1 / 100  # how far a channel may move for a rounder frequency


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


def slope_hz_per_s(burst: Burst) -> float:
    return burst.bandwidth_hz**2 / (1 << burst.sf)


def symbol_snr_db(burst: Burst) -> float:
    """The SNR in one de-chirped symbol, which compares bursts of different SF."""
    return burst.snr_db + 10 * math.log10(1 << burst.sf)


def has_header(burst: Burst, sample_rate_hz: float) -> bool:
    """Whether more than a preamble was understood."""
    if burst.outcome in (Outcome.TRUNCATED, Outcome.SAMPLES_LOST):
        length = (burst.stop_sample - burst.data_start_sample) / symbol_samples(burst, sample_rate_hz)
        return length > HEADER_SYMBOLS + 0.5
    return burst.outcome not in (Outcome.BAD_HEADER, Outcome.OVERLOADED, Outcome.INTERNAL_ERROR)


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
    def kind(self) -> Hashable:
        return self.waveform, self.bandwidth_hz, self.sf, self.inverted

    @property
    def decoded(self) -> bool:
        return any(burst.packet for burst in self.bursts)

    @property
    def clearest(self) -> Burst:
        return max(self.bursts, key=lambda burst: burst.snr_db)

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
        lambda burst: min(_SAME_CARRIER_HZ, _SAME_CARRIER_SHARE * burst.bandwidth_hz),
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


def channels_for(
    signals: Sequence[Signal], sample_rate_hz: float, center_hz: float, *, broad: bool = False
) -> list[Channel]:
    """The fewest channels that decode `signals`, apart from swapped PSK-CSS, which no channel can.

    `broad` channels also listen for the other waveform and spreading factors, and are at the centre if
    a crystal's error can explain the offset.
    """
    channels = []
    for cluster in _clusters(
        (each for each in signals if not each.swapped),
        lambda each: (each.bandwidth_hz, each.inverted, each.framing, each.framing and each.sf),
        lambda each: each.offset_hz,
        lambda each: min(_ONE_CHANNEL_SHARE * each.bandwidth_hz, 2 * _CRYSTAL_HZ),
    ):
        first, low_hz, high_hz = cluster[0], cluster[0].offset_hz, cluster[-1].offset_hz
        slack_hz = min(_ROUNDING_SHARE * first.bandwidth_hz, _ROUNDING_HZ) + (high_hz - low_hz) / 8
        middle_hz = center_hz + (low_hz + high_hz) / 2
        offset_hz = roundest(middle_hz - slack_hz, middle_hz + slack_hz) - center_hz
        if broad and max(-low_hz, high_hz) < min(_CRYSTAL_SHARE * first.bandwidth_hz, _CRYSTAL_HZ):
            offset_hz = 0.0
        framing = first.framing or Framing()
        waveforms = tuple(sorted({each.waveform for each in cluster}, reverse=True))
        sfs = tuple(sorted({each.sf for each in cluster}))
        if broad and not first.framing:
            waveforms = waveforms if first.inverted else Channel().waveforms
            sfs = tuple(sorted({*sfs, *SPREADING_FACTORS}))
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
