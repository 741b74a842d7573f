"""Places and delays against injected truth, under fading."""

import numpy as np
import pytest

from benchmarks.air import rayleigh_gains
from rxd.dsp.smeared import PROBES_CHIPS, fit_delay_line, peak_places, wrap_steps
from rxd.dsp.symbols import SymbolReader
from rxd.transmit import Impairments, lora_frame, psk_css_frame, render
from rxd.waveforms.psk_css.coding import PULSE

SIZE, TIMES = 512, np.arange(30.0)


@pytest.mark.parametrize("offset_bins", [-0.45, 0.0, 0.2])
def test_a_peaks_place_is_its_shift_plus_the_offset(offset_bins):
    frame = psk_css_frame(bytes(range(40)), 9)
    rendered = render(frame, 1.0, 2.0, Impairments(offset_bins / SIZE))
    read = SymbolReader(9, PULSE).read(
        rendered.samples, rendered.data_start_sample / 2 + SIZE * TIMES, 0.0, 0.0
    )
    places = peak_places(read, read.peaks[:, 0])
    np.testing.assert_allclose(places.bins, frame.shifts[16:46] + offset_bins, atol=0.02)


@pytest.mark.parametrize("modulate", [lora_frame, psk_css_frame])
@pytest.mark.parametrize(("late_chips", "ppm"), [(0.0, 0), (0.3, 20), (-0.45, -40)])
def test_the_wraps_give_the_delay_and_the_slip_through_fast_fading(modulate, late_chips, ppm):
    rng = np.random.default_rng(0)
    rendered = render(modulate(rng.bytes(40), 9), 1.0, 2.0, Impairments(0.3 / SIZE, ppm))
    samples = rendered.samples * rayleigh_gains(len(rendered.samples), 2.0, 0.5 / SIZE, rng)
    positions, reader = rendered.data_start_sample / 2 - late_chips + SIZE * TIMES, SymbolReader(9, PULSE)
    steps = wrap_steps([reader.read(samples, positions + probe, probe, 0.0) for probe in PROBES_CHIPS])
    delay_chips, slip_chips = fit_delay_line(TIMES + 0.5, steps, 25e-6 * SIZE)
    assert (delay_chips - late_chips + 0.5) % 1 == pytest.approx(0.5, abs=0.07)
    assert slip_chips == pytest.approx(-1e-6 * ppm * SIZE, abs=0.07 * 2 / len(TIMES))
