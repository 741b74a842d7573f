"""What the receiver reports. Outputs turn these records into wire formats."""

import enum
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from rxd.arrays import Floats, Samples, Singles
from rxd.channel import ReceiverName, WaveformName


class Outcome(enum.StrEnum):
    DECODED = "decoded"
    BAD_HEADER = "bad_header"  # a preamble, but no valid header after it
    BAD_CRC = "bad_crc"
    UNRELIABLE = "unreliable"  # another payload fits almost as well, and no CRC tells them apart
    WRONG_SYNC_WORD = "wrong_sync_word"
    UNKNOWN_CODING = "unknown_coding"  # a PSK-CSS header names a code that this version lacks
    NEEDS_PHASE = "needs_phase"  # phase bits, heard by the non-coherent receiver
    SIGNAL_LOST = "signal_lost"  # the signal faded or stopped inside the frame
    SAMPLES_LOST = "samples_lost"  # a gap in the stream cut the frame
    TRUNCATED = "truncated"  # the stream ended inside the frame
    OVERLOADED = "overloaded"  # too many bursts at once on this channel
    GAVE_UP = "gave_up"  # the error-correcting decoder used up the work allowed for one frame
    INTERNAL_ERROR = "internal_error"


@dataclass(frozen=True, slots=True)
class Packet:
    payload: bytes
    crc: Literal["ok", "none"]
    psk_order: int  # 1 for LoRa
    coding: str  # LoRa: "4/5" to "4/8". PSK-CSS: "none" or the code's name
    symbols_corrected: int = 0  # symbols where the decoder overruled the demodulator
    ldro: bool | None = None  # LoRa only


@dataclass(frozen=True, slots=True)
class Tracks:
    """The synchroniser's estimates at each data symbol."""

    timing_chips: Floats  # how late the symbol is on a nominal clock started at `data_start_sample`
    frequency_hz: Floats  # carrier minus the channel's frequency
    phase_rad: Floats  # carrier phase, less the ramp of the burst's `cfo_hz`
    gain_db: Floats = field(default_factory=lambda: np.zeros(0))  # the signal's level over the burst's mean


@dataclass(frozen=True, slots=True)
class Conditions:
    """What was measured of the air during a burst, besides its noise. All are zero on a clean channel."""

    fade_depth_db: float = 0.0  # how far the weakest tenth of the symbols lay below the burst's mean level
    carrier_jump_hz: float = 0.0  # the largest step of the carrier between two symbols
    blanked_share: float = 0.0  # of the burst's samples, zeroed as impulses
    interfered_share: float = 0.0  # of the burst's duration, under another signal that stood above the noise


@dataclass(frozen=True, slots=True)
class Damaged:
    """The best guess at a payload that failed its checks."""

    payload: bytes
    doubtful: tuple[int, ...]  # the indices of the bytes that may well be wrong


@dataclass(frozen=True, slots=True)
class Detail:
    """Inner signals for plots, kept only by `Receiver(detail=True)`."""

    spectrum_db: Singles  # mean de-chirped power over the noise, each symbol's peak moved to the middle
    constellation: Samples  # each data symbol's peak after phase correction, scaled to radius 1


@dataclass(frozen=True, slots=True)
class Burst:
    """One burst, decoded or not. Sample numbers are absolute, at the source's rate."""

    burst_id: int  # counts up from 0 in each receiver
    channel_index: int
    waveform: WaveformName
    frequency_hz: float
    bandwidth_hz: float
    sf: int
    receiver: ReceiverName
    inverted: bool
    outcome: Outcome
    packet: Packet | None  # set exactly when the outcome is DECODED
    start_sample: int  # the preamble's first sample; negative if the stream began inside it
    data_start_sample: float
    stop_sample: int  # one past the last sample of the frame, or of its header if that failed
    preamble_symbols: int  # LoRa: up-chirps counted before the sync word. PSK-CSS: 16
    sync_word: int | None  # LoRa only
    snr_db: float
    rssi_dbfs: float
    cfo_hz: float  # at `data_start_sample`
    drift_hz_per_s: float
    clock_offset_ppm: float
    coarse_start_sample: float  # `data_start_sample` and `cfo_hz` from the preamble alone
    coarse_cfo_hz: float
    tracks: Tracks
    detail: Detail | None = None
    error: str | None = None  # the traceback of an INTERNAL_ERROR, for the log
    conditions: Conditions = Conditions()
    damaged: Damaged | None = None  # of a failed frame whose header held. Published only on request
    constellation: Samples | None = None  # PSK-CSS only: as in `Detail`, but always there
