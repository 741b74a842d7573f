"""The spectrum of what `rxd send` hands to a radio, taken from the stand-ins under the real libraries.

    python -m benchmarks.spectrum [--plot docs/images/transmit-spectrum.png]

It holds the modulation and the converter's rounding, and nothing of a real radio's analogue side.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from scipy import signal

from tests.support.air import Air
from tests.support.daemon import run_rxd
from tests.support.pluto import StandInPluto
from tests.support.soapy import StandInSoapy

FREQUENCY_HZ, BANDWIDTH_HZ = 868.1e6, 125e3
RESOLUTION_HZ = 1e3
NEIGHBOUR_HZ = 200e3  # the next LoRaWAN channel
BURSTS, PAYLOAD_BYTES = 10, 51


def aired(kind, waveform, sf, folder):
    rng = np.random.default_rng(1)
    (folder / "payloads.txt").write_text("\n".join(rng.bytes(PAYLOAD_BYTES).hex() for _ in range(BURSTS)))
    air = Air(np.zeros(8), 1e6)
    with (
        StandInPluto(air)
        if kind == "Pluto"
        else StandInSoapy(air, folder, habits=["hackrf", "roomy"]) as radio
    ):
        name = ("--uri", radio.source["uri"]) if kind == "Pluto" else ("--device", radio.source["device"])
        flags = (
            "--frequency",
            FREQUENCY_HZ,
            "--gain",
            0,
            "--duty-cycle",
            100,
            "--waveform",
            waveform,
            "--sf",
            sf,
        )
        run_rxd("send", *name, *flags, "--payloads", folder / "payloads.txt").check_returncode()
        return radio.aired()


def spectrum(keyings):
    """Offsets from the channel, and each bin's share of the power. The bursts' starts and ends are in it."""
    rate_hz, center_hz = keyings[0].sample_rate_hz, keyings[0].center_hz
    samples = np.concatenate([keying.samples for keying in keyings])
    size = round(rate_hz / RESOLUTION_HZ)
    offsets_hz, power = signal.welch(
        samples, rate_hz, "blackmanharris", size, 3 * size // 4, detrend=False, return_onesided=False
    )
    return np.fft.fftshift(offsets_hz) + center_hz - FREQUENCY_HZ, np.fft.fftshift(power) / power.sum()


def figures(keyings):
    offsets_hz, shares = spectrum(keyings)
    low_hz, high_hz = np.interp([0.005, 0.995], np.cumsum(shares), offsets_hz)
    inside = np.abs(offsets_hz) < BANDWIDTH_HZ / 2
    neighbours = (np.abs(offsets_hz - side * NEIGHBOUR_HZ) < BANDWIDTH_HZ / 2 for side in (-1, 1))
    return {
        "occupied_khz": (high_hz - low_hz) / 1e3,
        "out_of_band_db": 10 * np.log10(shares[np.abs(offsets_hz) >= 100e3].max() / shares[inside].mean()),
        "neighbour_dbc": 10 * np.log10(max(shares[neighbour].sum() for neighbour in neighbours)),
        "peak_dbfs": 20 * np.log10(max(np.abs(keying.samples).max() for keying in keyings)),
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    curves = {}
    for kind, waveform, sf in (
        *(("Pluto", waveform, sf) for waveform in ("psk-css", "lora") for sf in (7, 10)),
        *(("HackRF", waveform, 7) for waveform in ("psk-css", "lora")),
    ):
        with tempfile.TemporaryDirectory() as folder:
            keyings = aired(kind, waveform, sf, Path(folder))
        name = f"{waveform} SF{sf}, {kind}"
        print(f"{name:22}", "  ".join(f"{key} {value:.1f}" for key, value in figures(keyings).items()))
        if sf == 7:
            curves[name] = spectrum(keyings)
    if args.plot:
        plot(curves, args.plot)


def plot(curves, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7, 3.4), layout="constrained")
    for name, (offsets_hz, shares) in curves.items():
        level = shares[np.abs(offsets_hz) < BANDWIDTH_HZ / 2].mean()
        axes.plot(offsets_hz / 1e3, 10 * np.log10(shares / level), linewidth=1, label=name)
    axes.axvline(-1.5 * BANDWIDTH_HZ / 1e3, color="grey", linestyle=":", label="the LO")
    axes.set(
        xlim=(-300, 300), ylim=(-90, 5), xlabel="kHz from the channel", ylabel="dB from the channel's level"
    )
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8, loc="upper right")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main()
