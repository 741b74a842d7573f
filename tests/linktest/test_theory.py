import numpy as np
import pytest

from rxd.linktest.theory import Theory, _information_bits, symbol_error_rate
from rxd.transmit.modulator import Modulation


def projections(order, amplitude, trials):
    """`[trial, candidate]` for SF7, where the first candidate was sent."""
    bins = np.random.default_rng(5).standard_normal((trials, 256)).view(complex) / 2**0.5
    bins[:, 0] += amplitude
    return (bins[..., None] * np.exp(-2j * np.pi * np.arange(order) / order)).real.reshape(trials, -1)


@pytest.mark.parametrize("order", [1, 2, 4, 8])
def test_the_integral_agrees_with_counting_errors(order):
    counted = np.mean(projections(order, 2.5, 5000).argmax(axis=1) != 0)
    assert symbol_error_rate(7, order, 2.5) == pytest.approx(counted, abs=0.02)


@pytest.mark.parametrize("order", [1, 4])
def test_a_symbols_information_agrees_with_its_definition(order):
    likelihoods = np.exp(2 * 2.2 * projections(order, 2.2, 5000))
    bits = np.log2(likelihoods[:, 0] / likelihoods.mean(axis=1))
    mean, variance = _information_bits(7, order, np.array([2.2]))
    assert (mean[0], variance[0]) == (
        pytest.approx(bits.mean(), abs=0.12),
        pytest.approx(bits.var(), rel=0.12),
    )


def test_an_uncoded_frame_is_lost_with_its_first_wrong_symbol():
    symbols = 18  # 16 bytes and the CRC, at 9 bits
    expected = 1 - (1 - symbol_error_rate(7, 4, (128 * 10**-0.9) ** 0.5)) ** symbols
    assert Theory(Modulation(), 16).loss(-9) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("modulation", "length"),
    [(Modulation(psk_order=8), 1023), (Modulation(coding="fec"), 4), (Modulation("lora", coding_rate=4), 4)],
)
def test_a_curve_falls_from_all_to_none_through_its_threshold(modulation, length):
    theory = Theory(modulation, length)
    losses = [theory.loss(theory.threshold_db + step_db) for step_db in (-30, -1, 0, 1, 30)]
    assert losses == sorted(losses, reverse=True)
    assert losses[::2] == pytest.approx([1, 0.5, 0], abs=0.02)
