"""Each fast kernel beside a slow, plain reference."""

import numpy as np
import pytest
from scipy import special

from rxd.dsp.peaks import log_bessel


def test_log_bessel_is_close():
    for x in (0.0, 0.5, 1, 3, 10, 300):
        assert log_bessel(float(x)) == pytest.approx(np.log(special.i0e(x)) + x, abs=0.3 if x < 3 else 0.08)
