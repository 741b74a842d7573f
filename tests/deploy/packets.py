"""Prints every packet in the reference recordings, a line each, so that two processors can be compared."""

import json
import os
from pathlib import Path

from rxd import Channel, LoraHeader, LoraOptions, RawFormat, decode_file

FOLDERS = ("real", "real-air", "psk-css", "lora-vectors")


def channels(entry):
    """A channel for each place and spreading factor that a manifest's entry names."""
    options = {}
    if "raw" in entry:
        options["raw"] = RawFormat(**entry["raw"])
    if entry.get("implicit_header"):
        length, coding_rate = len(entry["payloads"][0]) // 2, int(entry["coding_rate"][-1]) - 4
        options["lora"] = LoraOptions(implicit=LoraHeader(length, coding_rate, entry["has_crc"]))
    sfs = {}
    for frame in entry.get("frames") or [{}]:
        facts = entry | frame
        sfs.setdefault((facts.get("frequency_hz", 0), facts["bandwidth_hz"]), set()).add(facts["sf"])
    return [Channel(*place, sfs=tuple(sorted(sfs[place])), **options) for place in sorted(sfs)]


def main():
    for name in FOLDERS:
        folder = Path(os.environ["RXD_RECORDINGS"], name)
        for entry in json.loads((folder / "manifest.json").read_text()):
            bursts = decode_file(
                folder / entry["file"],
                channels(entry),
                sample_rate_hz=entry["sample_rate_hz"],
                center_hz=entry.get("center_hz") or 0,
            )
            for burst in bursts:
                if burst.error:
                    raise SystemExit(f"{entry['file']}: {burst.error}")
                if burst.packet:
                    print(
                        name, entry["file"], burst.waveform, burst.sf, burst.packet.payload.hex(), flush=True
                    )


if __name__ == "__main__":
    main()
