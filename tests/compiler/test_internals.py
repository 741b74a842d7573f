import os
import subprocess
import sys

# The class is missing while rxd looks for it, and is put back for numba itself.
WITHOUT_PRIVATE_API = """
import numba, numba.core.caching, numba.core.dispatcher
import numpy as np
hidden = vars(numba.core.caching).pop("FunctionCache")
from rxd.receiver.detection.chips import _decimate, decimate
numba.core.caching.FunctionCache = hidden
chips = np.zeros((2, 64), np.float32)
print(decimate(np.ones(128, np.complex64), chips, 0), round(float(chips[0, 0]), 3))
print("_nrt" in _decimate.targetoptions, sum(_decimate.stats.cache_hits.values()))
"""


def test_kernels_run_and_are_cached_without_numbas_private_api(tmp_path):
    command, env = [sys.executable, "-c", WITHOUT_PRIVATE_API], os.environ | {"RXD_CACHE_DIR": str(tmp_path)}
    for hits in "01":
        words = subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout.split()
        assert words == ["48", "1.0", "False", hits]
