"""Each fast kernel beside a slow, plain reference."""

import numpy as np
import pytest

from rxd.dsp.symbols import SymbolReader
from rxd.receiver.fine_sync.refined.loops import leakage
from rxd.transmit import Impairments, render
from rxd.waveforms.psk_css.coding import PULSE, modulate


@pytest.mark.parametrize(("late_chips", "high_bins"), [(0.05, 0), (0, 0.05), (-0.04, 0.03)])
def test_leakage_measures_a_small_delay_and_offset(late_chips, high_bins):
    shifts = np.arange(5, 256, 11)
    impairments = Impairments(offset_hz=high_bins / 256, delay_samples=2 + 2 * late_chips)
    rendered = render(modulate(shifts, np.ones_like(shifts), 8), 1.0, 2.0, impairments)
    positions = rendered.data_start_sample / 2 - late_chips + 256.0 * np.arange(len(shifts))
    read = SymbolReader(8, PULSE).read(rendered.samples, positions, 0.0, 0.0)
    slope_f, slope_d, ff, fd, dd = np.sum(
        [leakage(bins, m, 1.0) for bins, m in zip(read.bins, shifts, strict=True)], axis=0
    )
    assert np.linalg.solve([[ff, fd], [fd, dd]], [slope_f, slope_d]) == pytest.approx(
        [high_bins, late_chips], abs=0.006
    )
