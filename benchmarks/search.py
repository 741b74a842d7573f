"""How often the blind search finds a lone short frame, and what it costs.

    python -m benchmarks.search

A frame counts as found if it is the only signal, with the right waveform, inversion, SF and bandwidth, and
a carrier within 2 kHz. The cost is CPU time on noise, against receivers on every channel of the band.
"""

import argparse
import time

import numpy as np

from rxd.channel import Channel
from rxd.diagnose.search.bandwidths import USUAL_HZ
from rxd.diagnose.search.candidates import search
from rxd.diagnose.search.survey import survey
from rxd.scheduling import Receiver, warm_up
from rxd.transmit import lora_frame, psk_css_frame
from tests.support.signals import Memory, Sent, on_air

SNRS_DB = (-9, -6, -3, 0, 3, 6)
RATE_HZ, BANDWIDTH_HZ = 500e3, 125e3


def is_found(sf: int, snr_db: float, rng: np.random.Generator) -> bool:
    lora, payload = sf < 7 or rng.random() < 0.5, rng.bytes(8)
    inverted = lora and rng.random() < 0.5
    frame = (
        lora_frame(payload, sf, implicit=sf < 7, invert_iq=inverted) if lora else psk_css_frame(payload, sf)
    )
    sent = Sent(
        frame, rng.uniform(-170e3, 170e3), BANDWIDTH_HZ, rng.uniform(0, 0.1), snr_db, rng.uniform(-20, 20)
    )
    signals = survey(Memory(on_air(RATE_HZ, sent, seed=rng.integers(1 << 32)), RATE_HZ)).signals
    return [
        (each.waveform == "lora", each.inverted, each.sf, each.bandwidth_hz)
        for each in signals
        if abs(each.offset_hz - sent.offset_hz) < 2000 or len(signals) > 1
    ] == [(lora, inverted, sf, BANDWIDTH_HZ)]


def cost(rate_hz: float = 2e6, seconds: float = 2) -> str:
    noise = on_air(rate_hz, least_s=seconds)
    began_s = time.process_time()
    search(Memory(noise, rate_hz))
    search_s = time.process_time() - began_s
    # The receiver hears a quarter of the bandwidth either way.
    channels = [
        Channel(float(offset_hz), width_hz)
        for width_hz in USUAL_HZ
        for offset_hz in np.arange(width_hz - rate_hz, rate_hz - width_hz + 1, width_hz) / 2
    ]
    receiver, began_s = Receiver(channels, rate_hz), time.process_time()
    receiver.feed(noise)
    receiver.finish()
    ratio = (time.process_time() - began_s) / search_s
    return (
        f"At {rate_hz / 1e6:g} MS/s the search takes {search_s / seconds:.2f} of one core. Receivers on the "
        f"{len(channels)} channels of 125, 250 and 500 kHz, upright only, take {ratio:.0f} times as long."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=25)
    trials, rng = parser.parse_args().trials, np.random.default_rng(0)
    warm_up()
    print(f"| SF | {' | '.join(f'{snr_db} dB' for snr_db in SNRS_DB)} |\n|{' --- |' * (len(SNRS_DB) + 1)}")
    for sf in (5, 6, 7, 8, 10, 12):
        counts = (sum(is_found(sf, snr_db, rng) for _ in range(trials)) for snr_db in SNRS_DB)
        print(f"| {sf} | {' | '.join(map(str, counts))} |", flush=True)
    print(cost())


if __name__ == "__main__":
    main()
