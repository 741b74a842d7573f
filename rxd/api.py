"""The public functions: decode an array or a file, and modulate a payload."""

import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from rxd.arrays import Samples
from rxd.blocks import Block
from rxd.channel import Channel, WaveformName, check_channel
from rxd.errors import InputError
from rxd.recordings import Hints, open_recording
from rxd.recordings.screen import Screen
from rxd.records import Burst, Outcome, Packet
from rxd.service.pipeline import decode_recording
from rxd.transmit import Impairments, lora_frame, psk_css_frame, render
from rxd.waveforms.lora import default_ldro

__all__ = ["Burst", "Outcome", "Packet", "decode", "decode_file", "modulate"]

_LORA_RATES = ("4/5", "4/6", "4/7", "4/8")


@dataclass(frozen=True, slots=True)
class ArrayRecording:
    """Consecutive arrays, as a recording that the pipeline can play."""

    arrays: Iterable[Samples]
    sample_rate_hz: float
    center_hz: float = 0.0
    screen: Screen = field(default_factory=Screen)

    def blocks(self, max_samples: int) -> Iterator[Block]:
        for array in self.arrays:
            for first in range(0, len(array), max_samples):
                part = np.array(array[first : first + max_samples], np.complex64)
                yield Block(self.screen.clean(part, last=first + max_samples >= len(array)))


def _listed(channels: Channel | Sequence[Channel] | None, usual: Sequence[Channel]) -> Sequence[Channel]:
    return [channels] if isinstance(channels, Channel) else channels or usual


def decode(
    samples: ArrayLike,
    sample_rate_hz: float,
    channels: Channel | Sequence[Channel] | None = None,
    *,
    center_hz: float = 0.0,
) -> list[Burst]:
    """Every burst in complex samples, decoded or not. The default is one 125 kHz channel at the centre."""
    array = np.asarray(samples)
    if array.ndim != 1 or not np.iscomplexobj(array):
        raise InputError(
            f"the samples must be one row of complex numbers, not {array.dtype} of shape {array.shape}"
        )
    listed = _listed(channels, [Channel(center_hz)])
    for channel in listed:
        check_channel(channel, sample_rate_hz, center_hz)
    return list(decode_recording(ArrayRecording([array], sample_rate_hz, center_hz), listed))


def decode_file(
    path: str | os.PathLike[str],
    channels: Channel | Sequence[Channel] | None = None,
    *,
    sample_rate_hz: float | None = None,
    center_hz: float | None = None,
    format: str | None = None,
) -> Iterator[Burst]:
    """The same for a recording, read in constant memory. The keywords override what the file says."""
    with open_recording(os.fspath(path), flags=Hints(format, sample_rate_hz, center_hz)) as recording:
        yield from decode_recording(
            recording, _listed(channels, recording.channels or [Channel(recording.center_hz)])
        )
        for warning in recording.warnings:
            warnings.warn(warning, stacklevel=2)


def modulate(
    payload: bytes,
    sample_rate_hz: float,
    *,
    waveform: WaveformName = "psk-css",
    sf: int = 7,
    bandwidth_hz: float = 125_000.0,
    psk_order: int = 4,
    coding: str | None = None,
    sync_word: int = 0x12,
    offset_hz: float = 0.0,
) -> Samples:
    """One frame, of unit power. `coding` is as in `Packet.coding`: by default "none", or "4/5"."""
    check_channel(Channel(offset_hz, bandwidth_hz, (waveform,), (sf,)), sample_rate_hz, 0.0)
    if waveform == "psk-css":
        frame = psk_css_frame(payload, sf, psk_order, coding or "none")
    elif (coding := coding or "4/5") in _LORA_RATES:
        rate, ldro = _LORA_RATES.index(coding) + 1, default_ldro(sf, bandwidth_hz)
        frame = lora_frame(payload, sf, coding_rate=rate, ldro=ldro, sync_word=sync_word)
    else:
        raise InputError(f"LoRa's coding must be one of {', '.join(_LORA_RATES)}, not {coding!r}")
    return render(frame, bandwidth_hz, sample_rate_hz, Impairments(offset_hz)).samples
