"""One strong frame, in air so bad that the receiver loses it."""

import numpy as np

from benchmarks.air import rayleigh_gains
from rxd.transmit import add_noise, lora_frame, psk_css_frame, render

RATE_HZ, SF = 250e3, 8
SYMBOL = 2 << SF  # in samples


def _noise(count, power, rng):
    samples = np.zeros(count, np.complex64)
    add_noise(samples, power, rng)
    return samples


def in_bad_air(fault, seed, waveform="lora", snr_db=5.0, **options):
    """`fault` is a kind of disturbance, or "header" for interference on the header alone, or None."""
    rng = np.random.default_rng(seed)
    make = lora_frame if waveform == "lora" else psk_css_frame
    rendered = render(make(rng.bytes(60), SF, **options), 125e3, RATE_HZ)
    lead = 20 * SYMBOL
    samples, data = np.pad(rendered.samples, lead), lead + round(rendered.data_start_sample)
    payload = slice(data + 20 * SYMBOL, data + 40 * SYMBOL)
    if fault == "fading":
        samples *= rayleigh_gains(len(samples), RATE_HZ, 30, rng)
        snr_db -= 8
    elif fault == "carrier_jump":
        bins = np.repeat(rng.uniform(-4, 4, len(samples) // (6 * SYMBOL) + 1), 6 * SYMBOL)[: len(samples)]
        bins[: payload.start] = 0
        samples *= np.exp(2j * np.pi * np.cumsum(bins) / SYMBOL).astype(np.complex64)
    elif fault == "impulses":
        struck = np.repeat(rng.random(len(samples) // 8 + 1) < 0.3, 8)[: len(samples)]
        struck[: payload.start] = struck[payload.stop :] = False
        samples[struck] += _noise(struck.sum(), 1e4, rng)
        snr_db -= 13
    elif fault in ("interference", "header"):
        part = payload if fault == "interference" else slice(data, data + 8 * SYMBOL)
        samples[part] += _noise(part.stop - part.start, 200, rng)
    add_noise(samples, 2 * 10 ** (-snr_db / 10), rng)
    return samples * np.float32(0.5 / np.abs(samples).max())
