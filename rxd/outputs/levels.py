"""Signal levels for wire formats that want dBm and have no way to say "unknown"."""

import math
from dataclasses import dataclass

from rxd.records import Burst

# Estimates are cut to these, which also stand in for infinite and missing ones.
SNR_LIMIT_DB = 100
POWER_LIMIT_DBM = 300


@dataclass(frozen=True, slots=True)
class Levels:
    signal_dbm: float
    channel_dbm: float  # signal and noise together, which is what a LoRa chip calls RSSI
    snr_db: float


def packet_levels(burst: Burst, rssi_offset_db: float) -> Levels:
    snr_db = _limit(burst.snr_db, -SNR_LIMIT_DB, SNR_LIMIT_DB)
    signal_dbm = _limit(burst.rssi_dbfs + rssi_offset_db, -POWER_LIMIT_DBM, POWER_LIMIT_DBM)
    return Levels(signal_dbm, signal_dbm + 10 * math.log10(1 + 10 ** (-snr_db / 10)), snr_db)


def clamp(value: float, low: int, high: int) -> int:
    """The nearest integer in a field's range."""
    return round(_limit(value, low, high))


def _limit(value: float, low: float, high: float) -> float:
    return low if math.isnan(value) else min(max(float(value), low), high)
