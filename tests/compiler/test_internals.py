import os
import subprocess
import sys

# The class is missing while rxd looks for it, and is put back for numba itself.
WITHOUT_PRIVATE_API = """
import numba.core.caching, numba.core.registry
import numpy as np
hidden = vars(numba.core.caching).pop("FunctionCache")
from rxd.dsp import fourier
numba.core.caching.FunctionCache = hidden
bins = np.zeros((2, 64), np.float32)
print(fourier.fft(np.ones_like(bins), 0, fourier.fft_plan(64), fourier.fft_work(), bins), bins[0, 0])
print("_nrt" in fourier.fft.targetoptions, sum(fourier.fft.stats.cache_hits.values()))
"""


def test_kernels_run_and_are_cached_without_numbas_private_api(tmp_path):
    command, env = [sys.executable, "-c", WITHOUT_PRIVATE_API], os.environ | {"RXD_CACHE_DIR": str(tmp_path)}
    for hits in "01":
        words = subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout.split()
        assert words == ["2.0", "64.0", "False", hits]
