"""Frames under sparks, pulses and stronger frames.

python -m benchmarks.interference [--trials 30] [--only TEXT] [--waveform lora]
"""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from benchmarks.air import Scene
from benchmarks.link import crystals
from rxd import Channel, decode
from rxd.dsp.chirps import phasors
from rxd.transmit import Impairments, add_noise, lora_frame, psk_css_frame, render
from rxd.waveforms.lora import default_ldro


@dataclass(frozen=True)
class Sender:
    """Without a waveform of its own, a sender takes the run's."""

    sf: int
    snr_db: float
    bandwidth_hz: float = 125e3
    offset_hz: float = 0.0
    waveform: str | None = None

    def send(self, payload, waveform, rate_hz, rng):
        """With crystals of up to 20 ppm, or less where that would leave a narrow channel."""
        if (self.waveform or waveform) == "lora":
            frame = lora_frame(payload, self.sf, ldro=default_ldro(self.sf, self.bandwidth_hz))
        else:
            frame = psk_css_frame(payload, self.sf)
        errors = crystals(rng, 20 * min(1, self.bandwidth_hz / 125e3))
        impairments = Impairments(
            self.offset_hz + errors.offset_hz, errors.clock_offset_ppm, 0, errors.delay_samples
        )
        return render(frame, self.bandwidth_hz, rate_hz, impairments).samples * np.float32(
            10 ** (self.snr_db / 20)
        )


@dataclass(frozen=True)
class Clash:
    """A wanted frame and what lies on it. Levels are over the noise in the wanted frame's bandwidth."""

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
        """Samples that hold both frames whole, and the payloads to expect, the wanted one first."""
        rate_hz, payloads = self.sample_rate_hz, [rng.bytes(rng.integers(20, 41))]
        parts = [self.wanted.send(payloads[0], waveform, rate_hz, rng)]
        if self.other:
            payloads.append(self._other_payload(rng))
            parts.append(self.other.send(payloads[1], waveform, rate_hz, rng))
        lead, longest = round(rng.uniform(0.02, 0.04) * rate_hz), max(map(len, parts))
        samples = np.zeros(longest + 2 * lead, np.complex64)
        for part in parts:  # The shorter frame lies anywhere under the longer one.
            samples[lead + rng.integers(longest - len(part) + 1) :][: len(part)] += part
        if self.noise:
            samples += self.noise(len(samples), rate_hz, rng)
        add_noise(samples, rate_hz / self.wanted.bandwidth_hz, rng)
        return samples, payloads if self.listened_for else payloads[:1]

    def _other_payload(self, rng):
        """A quicker sender gets a longer payload, so that it covers more of the wanted frame."""
        quicker = max(1, round(_symbol_s(self.wanted) / _symbol_s(self.other)))
        return rng.bytes(min(200, quicker * rng.integers(20, 41)))

    def scene(self, name, psk_order=None):
        """For the yardstick's benchmark. Its samples end with the wanted frame, which cuts a longer one."""

        def interfere(trial, rng):
            samples, scale = trial.samples, np.float32(10 ** (-self.wanted.snr_db / 20))
            if self.noise:
                samples += self.noise(len(samples), trial.rate_hz, rng) * scale
            if self.other:
                part = self.other.send(self._other_payload(rng), "lora", trial.rate_hz, rng) * scale
                shift = rng.integers(abs(len(part) - len(samples)) + 1)
                if len(part) < len(samples):
                    samples[shift:][: len(part)] += part
                else:
                    samples += part[shift:][: len(samples)]

        sf, snr_db, bandwidth_hz = self.wanted.sf, self.wanted.snr_db, self.wanted.bandwidth_hz
        channels = tuple(self.channels)
        return Scene(
            name, sf, snr_db, bandwidth_hz, psk_order=psk_order, interfere=interfere, channels=channels
        )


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
        title: Clash(wanted, other=other),
        f"{title}, not configured": Clash(wanted, other=other, listened_for=False),
    }


CLASHES = {
    "SF12, -17 dB, 100 sparks a second at +40 dB": Clash(Sender(12, -17), sparks()),
    "SF10, -12 dB, 100 sparks a second at +40 dB": Clash(Sender(10, -12), sparks()),
    "SF7, -5 dB, 1,000 sparks a second at +50 dB": Clash(Sender(7, -5), sparks(1000, level_db=50)),
    "SF9, -10 dB, 100 sparks a second of 0.5 ms at +30 dB": Clash(Sender(9, -10), sparks(100, 5e-4, 30)),
    "SF11 at 250 kHz, -8 dB, a carrier at +27 dB for 1 ms in 10": Clash(Sender(11, -8, 250e3), pulses(27)),
    "SF8, -6 dB, a carrier at +35 dB for 5 ms in 15": Clash(Sender(8, -6), pulses(35, 5e-3, 15e-3)),
    "SF9, +15 dB, a carrier at +50 dB for 2 ms in 10": Clash(Sender(9, 15), pulses(50, 2e-3)),
    "SF9, -6 dB, FSK at +25 dB": Clash(Sender(9, -6), fsk(25)),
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

# The rows of the table of conditions, in which rxd meets the yardstick.
INTERFERED = (
    Clash(Sender(12, -17), sparks()).scene("SF12, 100 sparks a second at +40 dB"),
    Clash(Sender(10, -12), sparks()).scene("Uncoded QPSK SF10, 100 sparks a second at +40 dB", psk_order=4),
    Clash(Sender(11, -8, 250e3), pulses(27)).scene(
        "SF11 at 250 kHz, a carrier 35 dB stronger for 1 ms in 10"
    ),
    *(
        Clash(Sender(sf, 0), other=Sender(other_sf, db)).scene(f"SF{sf} under SF{other_sf}, {db} dB stronger")
        for sf, other_sf, db in ((7, 8, 15), (7, 12, 15), (10, 7, 12), (10, 7, 25))
    ),
    *(
        Clash(Sender(11, 0, 250e3), other=Sender(8, db, 62.5e3, 60e3)).scene(
            f"SF11 at 250 kHz under SF8 at 62.5 kHz, {db} dB stronger"
        )
        for db in (15, 25)
    ),
)


@dataclass
class Tally:
    lost: int = 0  # wanted frames
    others_lost: int = 0
    wrong: int = 0  # packets that were not sent, or came twice
    spurious: int = 0  # failures beyond one for each lost frame
    heard: list = field(default_factory=list)  # the bursts of the wanted frames


def run(clash, waveform, trials, seed):
    rng, tally = np.random.default_rng(seed), Tally()
    for _ in range(trials):
        samples, payloads = clash.air(waveform, rng)
        bursts = decode(samples, clash.sample_rate_hz, clash.channels)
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
    for name, clash in CLASHES.items():
        for waveform in (arguments.waveform or ["lora", "psk-css"]) if arguments.only in name else ():
            tally = run(clash, waveform, arguments.trials, arguments.seed)
            errors = [burst.snr_db - clash.wanted.snr_db for burst in tally.heard] or [math.nan]
            counts = f"{tally.lost} | {tally.others_lost} | {tally.wrong} | {tally.spurious}"
            print(
                f"| {name} | {waveform} | {counts} | {min(errors):+.1f} to {max(errors):+.1f} |", flush=True
            )


if __name__ == "__main__":
    main()
