"""The bandwidths and sample rates that equipment really uses."""

import math

USUAL_HZ = (125e3, 250e3, 500e3)
STANDARD_HZ = (
    *USUAL_HZ,
    *(62_500.0 / n for n in (1, 2, 4, 8)),
    *(round(125e3 / n, 2) for n in (3, 6, 12)),
    *(1_625_000.0 / n for n in (1, 2, 4, 8)),  # the 2.4 GHz chips
)

_RADIO_RATES_HZ = tuple(
    1e3 * rate
    for rates in (
        (48, 96, 192, 250, 256, 384, 500, 512, 768, 912, 960),
        (1000, 1024, 1200, 1250, 1400, 1500, 1536, 1600, 1800, 1920, 2000, 2048, 2400, 2500, 2560, 2880),
        (3000, 3200, 3840, 4000, 5000, 6000, 7680, 8000, 10_000, 12_500, 15_360, 16_000, 20_000, 30_720),
    )
    for rate in rates
)
SAME_BANDWIDTH = 1.5e-4  # relative: how far two crystals may set one bandwidth apart
_RATE_DOUBT = 1e-3  # relative: a measured bandwidth is at least this good


def inside_band(offset_hz: float, bandwidth_hz: float, sample_rate_hz: float) -> float:
    """The nearest offset at which a channel fits in the recording's band."""
    room_hz = max(0, int(sample_rate_hz - bandwidth_hz) // 2)
    return float(min(max(offset_hz, -room_hz), room_hz))


def standard_near(bandwidth_hz: float, tolerance: float) -> float | None:
    nearest = min(STANDARD_HZ, key=lambda each: abs(math.log(each / bandwidth_hz)))
    return nearest if abs(nearest / bandwidth_hz - 1) <= tolerance else None


def roundest(low: float, high: float) -> float:
    """The value from `low` to `high` that a person would most likely have chosen."""
    middle = (low + high) / 2
    for power in range(6, -1, -1):
        for step in (10.0**power, 10.0**power / 2, 10.0**power / 4):
            if low <= (value := round(middle / step) * step) <= high:
                return value
    return middle


def likely_rates_hz(bandwidth_hz: float, sample_rate_hz: float) -> list[tuple[float, float]]:
    """Other radio rates at which this signal would have a usual bandwidth, each with that bandwidth."""
    return [
        (rate_hz, usual_hz)
        for usual_hz in USUAL_HZ
        for rate_hz in _RADIO_RATES_HZ
        if abs(bandwidth_hz * rate_hz / sample_rate_hz / usual_hz - 1) < _RATE_DOUBT
        and abs(rate_hz / sample_rate_hz - 1) > 2 * _RATE_DOUBT
    ]
