"""The share of frames that a perfectly synchronised receiver loses in white noise.

A symbol is one of 2^SF orthogonal chirps, in one of Q phases. After de-chirping, each chirp is one bin with
complex noise of unit power, and the bin that was sent also has the amplitude a = sqrt(2^SF × SNR).
"""

import math

import numpy as np
from scipy import integrate, special

from rxd.arrays import Floats
from rxd.transmit.modulator import Modulation
from rxd.waveforms.psk_css.coding import CRC_BYTES
from rxd.waveforms.symbols import HEADER_SYMBOLS

_SYMBOL_SNRS_DB = np.arange(0.0, 18.1, 0.5)  # a² in dB; every format goes from lost to safe within these
_LEVELS = np.linspace(0, 16, 1601)  # of a bin, for the integrals
# With these draws, a limit is good to about 0.05 dB.
_WRONG_BIN_DRAWS = 200
_RIGHT_BIN_QUANTILES = 32
_LORA_HEADER_BITS, _LORA_CRC_BITS = 20, 16
_SUREST = 6.0  # standard deviations; a curve is cut off there


def symbol_error_rate(sf: int, psk_order: int, amplitude: float) -> float:
    """When shift and phase are decided together, by the largest projection on any phase.

    The symbol is right if the sent bin lies in its own phase's sector, at a depth x, and each other bin lies
    inside the polygon of depth x that the sectors make up.
    """
    in_sector = special.erf(_LEVELS * math.tan(math.pi / psk_order)) if psk_order > 2 else 1.0
    noise_density = np.exp(-(_LEVELS**2)) / math.sqrt(math.pi) * in_sector
    signal_density = np.exp(-((_LEVELS - amplitude) ** 2)) / math.sqrt(math.pi) * in_sector
    beyond = integrate.cumulative_simpson(psk_order * noise_density[::-1], dx=_LEVELS[1], initial=0)[::-1]
    right = integrate.simpson(signal_density * np.maximum(1 - beyond, 0) ** (2**sf - 1), x=_LEVELS)
    return max(0.0, 1 - float(right))


def _information_bits(sf: int, psk_order: int, amplitudes: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of the information that one received symbol gives, at each amplitude."""
    rng = np.random.default_rng(0)
    phases = np.exp(-2j * np.pi * np.arange(psk_order) / psk_order)
    wrong_bins = rng.standard_normal((_WRONG_BIN_DRAWS, 2 * (2**sf - 1))).view(np.complex128) / math.sqrt(2)
    wrong = (wrong_bins[..., None] * phases).real.reshape(_WRONG_BIN_DRAWS, -1).astype(np.float32)
    steps = special.ndtri((np.arange(_RIGHT_BIN_QUANTILES) + 0.5) / _RIGHT_BIN_QUANTILES)
    steps /= steps.std() * math.sqrt(2)
    right_noise = (steps[:, None] + 1j * steps).ravel()
    means, variances = [], []
    for amplitude in amplitudes:
        # The likelihood of each candidate symbol is exp(2a × its projection).
        right = np.exp(2 * amplitude * ((amplitude + right_noise)[:, None] * phases).real)
        others = np.exp(np.float32(2 * amplitude) * wrong).sum(axis=1, dtype=np.float64)
        bits = math.log2(psk_order << sf) + np.log2(right[:, 0] / (right.sum(axis=1) + others[:, None]))
        means.append(bits.mean())
        variances.append(bits.var())
    return np.array(means), np.array(variances)


class Theory:
    """For frames of one modulation and length.

    Uncoded PSK-CSS is lost with its first wrong symbol. A frame with error correction, LoRa's included, is
    held to the best code of its length and rate: the normal approximation of Polyanskiy, Poor and Verdú.
    """

    def __init__(self, modulation: Modulation, length: int) -> None:
        frame, sf = modulation.frame(bytes(length)), modulation.sf
        symbols = int(np.count_nonzero(frame.origins >= frame.data_start_chips))
        amplitudes = 10 ** (_SYMBOL_SNRS_DB / 20)
        if modulation.waveform == "lora":
            order = 1
            bits = (
                8 * length + _LORA_CRC_BITS * modulation.crc + _LORA_HEADER_BITS * (not modulation.implicit)
            )
        else:
            order, bits, symbols = modulation.psk_order, 8 * (length + CRC_BYTES), symbols - HEADER_SYMBOLS
        self.ignores_crc = modulation.waveform == "psk-css" and modulation.coding == "none"
        if self.ignores_crc:
            self.basis = "an ideal receiver that decides each symbol by itself"
            margins = special.ndtri([(1 - symbol_error_rate(sf, order, a)) ** symbols for a in amplitudes])
        else:
            self.basis = "the best possible code of this length and rate"
            mean, variance = _information_bits(sf, order, amplitudes)
            with np.errstate(divide="ignore"):
                margins = (symbols * mean - bits + math.log2(symbols) / 2) / np.sqrt(symbols * variance)
        self._snrs_db = _SYMBOL_SNRS_DB - 10 * math.log10(2**sf)
        # In standard deviations from a loss of one half, which is nearly a straight line in the SNR.
        self._margins = np.maximum.accumulate(np.clip(margins, -_SUREST, _SUREST))

    def loss(self, snr_db: float) -> float:
        return float(special.ndtr(-np.interp(snr_db, self._snrs_db, self._margins)))

    @property
    def threshold_db(self) -> float:
        """The SNR at which half of the frames are lost."""
        return float(np.interp(0, self._margins, self._snrs_db))
