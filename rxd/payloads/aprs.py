"""LoRa APRS: three fixed bytes, then the text `SOURCE>DESTINATION,PATH:information`."""

import re
from collections.abc import Mapping
from typing import Any, ClassVar

from rxd.config.decode import Keys
from rxd.payloads.network import Fields, Reading, Sender, on_earth, place

PREFIX = b"<\xff\x01"

_KMH_PER_KNOT, _METRES_PER_FOOT = 1.852, 0.3048

# Looser than AX.25 allows, because stations send longer names and any SSID.
_CALL = r"[A-Za-z0-9-]{1,12}"
_FRAME = re.compile(
    rf"(?P<source>{_CALL})>(?P<destination>{_CALL})(?P<path>(?:,{_CALL}\*?)*):(?P<info>.*)", re.DOTALL
)
_POSITION_START = re.compile(r"[!=]|[/@][0-9]{6}[zh/]")  # the second kind has a time
# Spaces in place of the last digits make a position vague on purpose.
_PLAIN = re.compile(
    r"(?P<latitude>[0-9]{2}[0-5 ][0-9 ]\.[0-9 ]{2}[NSns])(?P<table>[/\\0-9A-Z])"
    r"(?P<longitude>[0-9]{3}[0-5 ][0-9 ]\.[0-9 ]{2}[EWew])(?P<symbol>[!-~])"
    r"(?:(?P<course>[0-9]{3})/(?P<knots>[0-9]{3}))?"
)
_COMPRESSED = re.compile(
    r"(?P<table>[/\\A-Za-j])(?P<y>[!-{]{4})(?P<x>[!-{]{4})(?P<symbol>[!-~])(?P<extra>[ -~]{3})"
)
_ALTITUDE = re.compile(r"/A=(-[0-9]{5}|[0-9]{6})")
_MESSAGE = re.compile(r":(?P<addressee>[ -~]{9}):(?P<text>.*?)(?:\{(?P<id>[A-Za-z0-9}]{1,5}))?", re.DOTALL)
_WEATHER_SYMBOL = "_"  # such a station puts the wind where others put their course and speed

# Mic-E hides the latitude, and three bits more, in the six letters of the destination.
_MIC_E_DESTINATION = re.compile(r"[0-9A-LP-Z]{3}[0-9LP-Z]{3}(?:-[0-9]+)?")
_MIC_E_DIGITS = str.maketrans("ABCDEFGHIJPQRSTUVWXYKLZ", "01234567890123456789   ")
_MIC_E = re.compile(r"[`'](?P<numbers>[\x1c-\x7f]{6})(?P<symbol>[!-~])(?P<table>[/\\0-9A-Z])")
_MIC_E_ALTITUDE = re.compile(r"[>\]`']?([!-{]{3})\}")


class Aprs:
    sync_words: ClassVar[tuple[int, ...]] = (0x12,)

    def __init__(self, keys: Keys) -> None:
        """Amateur radio has no keys."""

    def read(self, payload: bytes) -> Reading | None:
        if not payload.startswith(PREFIX):
            return None
        frame = _FRAME.fullmatch(payload[len(PREFIX) :].decode(errors="replace").rstrip("\r\n\0"))
        if not frame:
            return None
        fields = {
            "source": frame["source"],
            "destination": frame["destination"],
            "path": frame["path"].split(",")[1:],
            "info": frame["info"],
        }
        return Reading(fields | _read_info(frame["info"], frame["destination"]), certain=True)

    @staticmethod
    def summary(fields: Mapping[str, Any]) -> str:
        source = fields["source"]
        if "addressee" in fields:
            return f'{source} > {fields["addressee"]}: "{fields["text"]}"'
        if "latitude" not in fields:
            return f'{source}: "{fields.get("text", fields["info"])}"'
        words = (
            f"{source}: position {place(fields['latitude'], fields['longitude'], fields.get('altitude_m'))}"
        )
        if fields.get("speed_kmh"):
            words += f", {fields['speed_kmh']:.0f} km/h"
        return words + (f', "{fields["comment"]}"' if "comment" in fields else "")

    @staticmethod
    def sender(fields: Mapping[str, Any]) -> Sender | None:
        return Sender(fields["source"])


def _read_info(info: str, destination: str) -> Fields:
    """Nothing for a kind of report that rxd does not read, or for a faulty one."""
    if message := _MESSAGE.fullmatch(info):
        fields = {"format": "message", "addressee": message["addressee"].strip(), "text": message["text"]}
        return fields | ({"message_id": message["id"]} if message["id"] else {})
    if info.startswith(">"):
        return {"format": "status", "text": info[1:]}
    start = _POSITION_START.match(info)
    if start and (position := _PLAIN.match(info, start.end())):
        fields = _read_plain(position)
    elif start and (position := _COMPRESSED.match(info, start.end())):
        fields = _read_compressed(position)
    elif (position := _MIC_E.match(info)) and _MIC_E_DESTINATION.fullmatch(destination):
        fields = _read_mic_e(position, destination)
    else:
        return {}
    return _finish_position(fields, position)


def _finish_position(fields: Fields, position: re.Match[str]) -> Fields:
    """Add what all three forms have: the symbol, and a comment that may hold the altitude."""
    if not on_earth(fields["latitude"], fields["longitude"]):
        return {}
    fields.update(latitude=round(fields["latitude"], 5), longitude=round(fields["longitude"], 5))
    fields.update(symbol_table=position["table"], symbol=position["symbol"])
    if position["symbol"] == _WEATHER_SYMBOL:
        fields = {key: value for key, value in fields.items() if key not in ("course_deg", "speed_kmh")}
    comment = position.string[position.end() :]
    if fields["format"] == "mic-e" and (altitude := _MIC_E_ALTITUDE.match(comment)):
        fields["altitude_m"] = float(_base91(altitude[1]) - 10_000)  # counted from 10 km below the sea
        comment = comment[altitude.end() :]
    if altitude := _ALTITUDE.search(comment):
        fields["altitude_m"] = round(int(altitude[1]) * _METRES_PER_FOOT, 1)
        comment = comment.replace(altitude[0], "", 1)
    return fields | ({"comment": comment.strip()} if comment.strip() else {})


def _motion(course_deg: int, knots: float) -> Fields:
    return (
        {"course_deg": course_deg, "speed_kmh": round(knots * _KMH_PER_KNOT, 1)} if course_deg <= 360 else {}
    )


def _degrees(text: str) -> float:
    """From degrees, `MM.mm` and a hemisphere. A vague position becomes the middle of its area."""
    minutes = text[-6:-1]
    middle = {0: 0, 1: 0.05, 2: 0.5, 3: 5, 4: 30}[minutes.count(" ")]
    degrees = int(text[:-6].replace(" ", "0")) + (float(minutes.replace(" ", "0")) + middle) / 60
    return -degrees if text[-1] in "SsWw" else degrees


def _base91(digits: str) -> int:
    return sum((ord(digit) - 33) * 91**power for power, digit in enumerate(reversed(digits)))


def _read_plain(position: re.Match[str]) -> Fields:
    latitude, longitude = _degrees(position["latitude"]), _degrees(position["longitude"])
    motion = _motion(int(position["course"]), int(position["knots"])) if position["course"] else {}
    return {"format": "uncompressed", "latitude": latitude, "longitude": longitude, **motion}


def _read_compressed(position: re.Match[str]) -> Fields:
    latitude, longitude = 90 - _base91(position["y"]) / 380_926, _base91(position["x"]) / 190_463 - 180
    fields: Fields = {"format": "compressed", "latitude": latitude, "longitude": longitude}
    first, second, kind = map(_base91, position["extra"])
    if min(first, second, kind) < 0:  # a space: there is nothing more
        return fields
    if kind & 0x18 == 0x10:  # the fix came with an altitude
        return fields | {"altitude_m": round(1.002 ** (91 * first + second) * _METRES_PER_FOOT, 1)}
    if position["extra"].startswith("{"):  # the station's range, which is no motion
        return fields
    return fields | _motion(4 * first, 1.08**second - 1)


def _read_mic_e(position: re.Match[str], destination: str) -> Fields:
    digits = destination[:6].translate(_MIC_E_DIGITS)
    north, beyond_100, west = (letter >= "P" for letter in destination[3:6])
    degrees, minutes, hundredths, tens_of_knots, mixed, course = (ord(c) - 28 for c in position["numbers"])
    degrees += 100 * beyond_100
    # Values that would be control characters are sent shifted.
    degrees -= 190 if degrees >= 190 else 80 if degrees >= 180 else 0
    longitude = degrees + (minutes % 60 + hundredths / 100) / 60
    return {
        "format": "mic-e",
        "latitude": _degrees(f"{digits[:4]}.{digits[4:]}{'N' if north else 'S'}"),
        "longitude": -longitude if west else longitude,
        **_motion((mixed % 10 * 100 + course) % 400, (tens_of_knots * 10 + mixed // 10) % 800),
    }
