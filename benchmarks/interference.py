"""Frames under sparks, pulses and stronger frames.

python -m benchmarks.interference [--trials 30] [--only TEXT] [--waveform lora]
"""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from benchmarks.link import crystals
from rxd import Channel, decode
from rxd.dsp.chirps import phasors
from rxd.transmit import Impairments, add_noise, lora_frame, psk_css_frame, render
from rxd.waveforms.lora import default_ldro


@dataclass(frozen=True)
class Sender:
    """The SNR is in the sender's own bandwidth. Without a waveform, it takes the scene's."""

    sf: int
    snr_db: float
    bandwidth_hz: float = 125e3
    offset_hz: float = 0.0
    waveform: str | None = None

    def send(self, payload, waveform, rate_hz, rng):
        """At unit power, with crystals of up to 20 ppm, or less where that would leave a narrow channel."""
        if (self.waveform or waveform) == "lora":
            frame = lora_frame(payload, self.sf, ldro=default_ldro(self.sf, self.bandwidth_hz))
        else:
            frame = psk_css_frame(payload, self.sf)
        errors = crystals(rng, 20 * min(1, self.bandwidth_hz / 125e3))
        impairments = Impairments(
            self.offset_hz + errors.offset_hz, errors.clock_offset_ppm, 0, errors.delay_samples
        )
        return render(frame, self.bandwidth_hz, rate_hz, impairments).samples


@dataclass(frozen=True)
class Scene:
    """Levels are over the noise in the wanted frame's bandwidth."""

    wanted: Sender
    noise: Callable | None = None  # (sample count, rate, rng) -> samples
    other: Sender | None = None  # a frame that overlaps the wanted one
    listened_for: bool = True  # whether the other's channel and SF are configured
    rate_hz: float = 0.0  # by default, twice the wider bandwidth

    @property
    def sample_rate_hz(self):
        return self.rate_hz or 2 * max(each.bandwidth_hz for each in (self.wanted, self.other or self.wanted))

    @property
    def channels(self):
        senders = [self.wanted, self.other] if self.other and self.listened_for else [self.wanted]
        sfs = {}
        for sender in senders:
            sfs.setdefault((sender.offset_hz, sender.bandwidth_hz), set()).add(sender.sf)
        return [Channel(*place, sfs=tuple(sorted(each))) for place, each in sfs.items()]

    def air(self, waveform, rng):
        """Samples, and the payloads that the channels should yield, the wanted one first."""
        rate_hz, parts, payloads = self.sample_rate_hz, [], []
        for sender in filter(None, (self.wanted, self.other)):
            length = int(rng.integers(20, 41))
            if parts:  # A quicker sender gets a longer payload, so that it covers more of the wanted frame.
                length = min(200, length * max(1, round(_symbol_s(self.wanted) / _symbol_s(sender))))
            payloads.append(rng.bytes(length))
            level = np.float32(10 ** (sender.snr_db / 20))
            parts.append(sender.send(payloads[-1], waveform, rate_hz, rng) * level)
        lead, longest = round(rng.uniform(0.02, 0.04) * rate_hz), max(map(len, parts))
        samples = np.zeros(longest + 2 * lead, np.complex64)
        for part in parts:  # The shorter frame lies anywhere under the longer one.
            samples[lead + rng.integers(longest - len(part) + 1) :][: len(part)] += part
        if self.noise:
            samples += self.noise(len(samples), rate_hz, rng)
        add_noise(samples, rate_hz / self.wanted.bandwidth_hz, rng)
        return samples, payloads if self.listened_for else payloads[:1]


def _symbol_s(sender):
    return 2**sender.sf / sender.bandwidth_hz


def sparks(per_second=100, length_s=20e-6, level_db=40.0):
    """Bursts of white noise at random times, this far over the noise of a recording at two samples a chip."""

    def make(count, rate_hz, rng):
        samples, length = np.zeros(count, np.complex64), max(1, round(length_s * rate_hz))
        for start in rng.integers(0, count - length, rng.poisson(per_second * count / rate_hz)):
            add_noise(samples[start : start + length], 2 * 10 ** (level_db / 10), rng)
        return samples

    return make


def pulses(level_db, on_s=1e-3, period_s=10e-3, within_hz=50e3):
    """A carrier that is switched on and off, anywhere within this distance of the centre."""

    def make(count, rate_hz, rng):
        time_s = np.arange(count) / rate_hz + rng.uniform(0, period_s)
        carrier = phasors(rng.uniform(-within_hz, within_hz) * time_s) * np.float32(10 ** (level_db / 20))
        return carrier * (time_s % period_s < on_s)

    return make


def fsk(level_db, baud=9600, deviation_hz=10e3, within_hz=40e3):
    """A meter that never stops sending."""

    def make(count, rate_hz, rng):
        bits = rng.choice([-1, 1], math.ceil(count * baud / rate_hz) + 1)
        frequency_hz = deviation_hz * bits[(np.arange(count) * (baud / rate_hz)).astype(int)]
        frequency_hz += rng.uniform(-within_hz, within_hz)
        return phasors(np.cumsum(frequency_hz) / rate_hz) * np.float32(10 ** (level_db / 20))

    return make


def _under(wanted, other):
    """A frame under a stronger one, which is configured or not."""

    def name(sender):
        width = "" if wanted.bandwidth_hz == other.bandwidth_hz else f" at {sender.bandwidth_hz / 1e3:g} kHz"
        return f"SF{sender.sf}{width}, {sender.snr_db:+g} dB"

    title = f"{name(wanted)}, under {name(other)}"
    return {
        title: Scene(wanted, other=other),
        f"{title}, not configured": Scene(wanted, other=other, listened_for=False),
    }


SCENES = {
    "SF12, -17 dB, 100 sparks a second at +40 dB": Scene(Sender(12, -17), sparks()),
    "SF10, -12 dB, 100 sparks a second at +40 dB": Scene(Sender(10, -12), sparks()),
    "SF7, -5 dB, 1,000 sparks a second at +50 dB": Scene(Sender(7, -5), sparks(1000, level_db=50)),
    "SF9, -10 dB, 100 sparks a second of 0.5 ms at +30 dB": Scene(Sender(9, -10), sparks(100, 5e-4, 30)),
    "SF11 at 250 kHz, -8 dB, a carrier at +27 dB for 1 ms in 10": Scene(Sender(11, -8, 250e3), pulses(27)),
    "SF8, -6 dB, a carrier at +35 dB for 5 ms in 15": Scene(Sender(8, -6), pulses(35, 5e-3, 15e-3)),
    "SF9, +15 dB, a carrier at +50 dB for 2 ms in 10": Scene(Sender(9, 15), pulses(50, 2e-3)),
    "SF9, -6 dB, FSK at +25 dB": Scene(Sender(9, -6), fsk(25)),
    **_under(Sender(7, 0), Sender(8, 15)),
    **_under(Sender(7, 0), Sender(12, 15)),
    **_under(Sender(10, 0), Sender(7, 12)),
    **_under(Sender(10, 0), Sender(7, 25)),
    **_under(Sender(11, 0, 250e3), Sender(8, 15, 62.5e3, 60e3)),
    **_under(Sender(11, 0, 250e3), Sender(8, 25, 62.5e3, 60e3)),
    **_under(Sender(8, 0, 62.5e3, 60e3), Sender(9, 30, 250e3)),
    **_under(Sender(8, -11), Sender(9, 20)),
    **_under(Sender(9, -14, 250e3), Sender(7, 20, 125e3, 62.5e3)),
}


@dataclass
class Tally:
    lost: int = 0  # wanted frames
    others_lost: int = 0
    wrong: int = 0  # packets that were not sent, or came twice
    spurious: int = 0  # failures beyond one for each lost frame
    heard: list = field(default_factory=list)  # the bursts of the wanted frames


def run(scene, waveform, trials, seed):
    rng, tally = np.random.default_rng(seed), Tally()
    for _ in range(trials):
        samples, payloads = scene.air(waveform, rng)
        bursts = decode(samples, scene.sample_rate_hz, scene.channels)
        packets = [burst.packet.payload for burst in bursts if burst.packet]
        tally.lost += payloads[0] not in packets
        tally.others_lost += sum(payload not in packets for payload in payloads[1:])
        tally.wrong += len(packets) - len(set(packets) & set(payloads))
        tally.spurious += max(0, len(bursts) - len(payloads))
        tally.heard += [burst for burst in bursts if burst.packet and burst.packet.payload == payloads[0]]
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", default="", help="run the scenes whose name holds this text")
    parser.add_argument("--waveform", choices=["lora", "psk-css"], action="append")
    arguments = parser.parse_args()
    print("| Scene | Waveform | Lost | Stronger lost | Wrong | Spurious failures | Error of snr_db |")
    for name, scene in SCENES.items():
        for waveform in (arguments.waveform or ["lora", "psk-css"]) if arguments.only in name else ():
            tally = run(scene, waveform, arguments.trials, arguments.seed)
            errors = [burst.snr_db - scene.wanted.snr_db for burst in tally.heard] or [math.nan]
            counts = f"{tally.lost} | {tally.others_lost} | {tally.wrong} | {tally.spurious}"
            print(
                f"| {name} | {waveform} | {counts} | {min(errors):+.1f} to {max(errors):+.1f} |", flush=True
            )


if __name__ == "__main__":
    main()
