"""The `packet`, `telemetry` and `status` messages. `schema.json` describes them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from pydantic_core import to_json

from rxd.arrays import Floats
from rxd.records import Burst, Packet

SCHEMA_VERSION = 1
TOPICS = ("packet", "telemetry", "status")

Message = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Stamp:
    """Places a burst in time. `time` is that of its `data_start_sample`, or None where unknown."""

    sample_rate_hz: float
    time: datetime | None

    def end_time(self, burst: Burst) -> datetime | None:
        if self.time is None:
            return None
        duration_s = (burst.stop_sample - burst.data_start_sample) / self.sample_rate_hz
        return self.time + timedelta(seconds=duration_s)


def encode(message: Mapping[str, Any]) -> bytes:
    """Strict JSON on one line. pydantic's encoder writes the tracks' floats faster than `json` does."""
    return to_json(message, inf_nan_mode="null")


def rfc3339(time: datetime) -> str:
    return time.astimezone(UTC).isoformat(timespec="microseconds").removesuffix("+00:00") + "Z"


def burst_messages(
    burst: Burst, clock: Stamp, next_seq: Callable[[str], int], *, damaged: bool = False
) -> tuple[Message | None, Message]:
    """The packet message, if the burst has one, and the telemetry: with `damaged`, its best guess too."""
    shared = _burst_fields(burst, clock)

    def start(topic: str) -> Message:
        return {"schema": SCHEMA_VERSION, "topic": topic, "seq": next_seq(topic), **shared}

    packet = _packet(start("packet"), burst, burst.packet) if burst.packet else None
    telemetry = _telemetry(start("telemetry"), burst)
    if damaged and burst.damaged and not burst.packet:
        guess = burst.damaged
        telemetry["damaged"] = {"payload": guess.payload.hex(), "doubtful": list(map(int, guess.doubtful))}
    return packet, telemetry


def _packet(message: Message, burst: Burst, packet: Packet) -> Message:
    message.update(payload=packet.payload.hex(), crc=packet.crc)
    message.update(psk_order=int(packet.psk_order), coding=packet.coding)
    if burst.waveform == "lora":
        message.update(sync_word=_whole(burst.sync_word), ldro=bool(packet.ldro))
    return message


def _telemetry(message: Message, burst: Burst) -> Message:
    message.update(
        outcome=burst.outcome.value,
        receiver=burst.receiver,
        start_sample=int(burst.start_sample),
        stop_sample=int(burst.stop_sample),
        preamble_symbols=int(burst.preamble_symbols),
        sync_word=_whole(burst.sync_word),
        symbols_corrected=int(burst.packet.symbols_corrected) if burst.packet else None,
        drift_hz_per_s=_number(burst.drift_hz_per_s, 2),
        coarse_start_sample=_number(burst.coarse_start_sample, 4),
        coarse_cfo_hz=_number(burst.coarse_cfo_hz, 3),
        tracks={
            "timing_chips": _track(burst.tracks.timing_chips, 4),
            "frequency_hz": _track(burst.tracks.frequency_hz, 3),
            "phase_rad": _track(burst.tracks.phase_rad, 3),
            "gain_db": _track(burst.tracks.gain_db, 2),
        },
        conditions={
            "fade_depth_db": _number(burst.conditions.fade_depth_db, 1),
            "carrier_jump_hz": _number(burst.conditions.carrier_jump_hz, 1),
            "blanked_share": _number(burst.conditions.blanked_share, 6),
            "interfered_share": _number(burst.conditions.interfered_share, 3),
        },
    )
    return message


def status_message(fields: Mapping[str, Any], seq: int) -> Message:
    head = {"schema": SCHEMA_VERSION, "topic": "status", "seq": seq}
    return {**head, "time": rfc3339(datetime.now(UTC)), **_plain(fields), **head}


def _burst_fields(burst: Burst, clock: Stamp) -> Message:
    return {
        "burst_id": int(burst.burst_id),
        "time": rfc3339(clock.time) if clock.time else None,
        "waveform": burst.waveform,
        "channel_index": int(burst.channel_index),
        "frequency_hz": _hertz(burst.frequency_hz),
        "bandwidth_hz": _hertz(burst.bandwidth_hz),
        "sf": int(burst.sf),
        "inverted": bool(burst.inverted),
        "data_start_sample": _number(burst.data_start_sample, 4),
        "snr_db": _number(burst.snr_db, 2),
        "rssi_dbfs": _number(burst.rssi_dbfs, 2),
        "cfo_hz": _number(burst.cfo_hz, 3),
        "clock_offset_ppm": _number(burst.clock_offset_ppm, 3),
    }


def _hertz(value: float) -> float:
    """As configured: 868100000 rather than 868100000.0."""
    return int(value) if float(value).is_integer() else float(value)


def _whole(value: int | None) -> int | None:
    return None if value is None else int(value)


def _number(value: float, digits: int) -> float | None:
    return round(float(value), digits) if math.isfinite(value) else None


def _track(values: Floats, digits: int) -> list[Any]:
    listed: list[float] = np.asarray(values, np.float64).round(digits).tolist()
    return listed if math.isfinite(sum(listed)) else [_number(value, digits) for value in listed]


def _plain(value: Any) -> Any:
    """`value` in JSON's own types, with null for a number that is not finite."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic | np.ndarray):
        return _plain(value.tolist())
    if isinstance(value, datetime):
        return rfc3339(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
