"""Where the receiver's time goes. The profiler slows Python's calls alone, so it overstates their share."""

import cProfile
import pstats
import sys

from numba.core.dispatcher import Dispatcher

from rxd.config import load_config
from rxd.recordings import open_recording
from rxd.service.pipeline import decode_recording, load_receiver

_TRANSFORMS = {
    "scan_windows": "detector's de-chirp, FFT and sums",
    "_read_symbols": "bursts' filter, de-chirp and FFT",
    "run_loops": "bursts' filter, de-chirp and FFT",
}
_SCIPY, _KERNELS, _COPIES, _PYTHON = (
    "channel filter's FFTs",
    "other kernels",
    "reading and copies",
    "Python and numpy",
)
_COPIERS = {("~", "readinto"), ("ring.py", "write"), ("channelizer.py", "cut"), ("stream.py", "grow")}


def _kernel_names():
    modules = [module for name, module in sys.modules.items() if name.startswith("rxd.")]
    return {
        each.__name__ for module in modules for each in vars(module).values() if isinstance(each, Dispatcher)
    }


def time_shares(scene):
    load_receiver(print)
    channels, kernels = load_config(scene.config).channels(), _kernel_names()
    with open_recording(str(scene.path)) as recording, cProfile.Profile() as profile:
        list(decode_recording(recording, channels))
    stats = pstats.Stats(profile)
    shares = dict.fromkeys([_SCIPY, *_TRANSFORMS.values(), _KERNELS, _COPIES, _PYTHON], 0.0)
    for (path, _, name), (_, _, own_s, *_) in stats.stats.items():
        if name in kernels:
            group = _TRANSFORMS.get(name, _KERNELS)
        elif any(path.endswith(file) and word in name for file, word in _COPIERS):
            group = _COPIES
        else:
            group = _SCIPY if "c2c>" in name else _PYTHON
        shares[group] += own_s / stats.total_tt
    return shares
