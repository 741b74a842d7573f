"""Where the receiver's time goes. The profiler slows Python's calls alone, so it overstates their share."""

import cProfile
import pstats
import sys

from numba.core.dispatcher import Dispatcher

from rxd.config import load_config
from rxd.recordings import open_recording
from rxd.service.pipeline import decode_recording, load_receiver

_STAGES = {
    "fft": "forward FFT",
    "_split": "forward FFT",
    "_keep_bands": "forward FFT",
    "_filter_blocks": "channels' inverse FFTs",
    "_interleave": "channels' inverse FFTs",
    "scan_windows": "detectors",
}
_KERNELS, _COPIES, _PYTHON = "bursts' kernels", "reading and copies", "Python and numpy"
_COPIERS = {("~", "readinto"), ("ring.py", "write"), ("sample_formats.py", "decode")}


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
    shares = dict.fromkeys([*_STAGES.values(), _KERNELS, _COPIES, _PYTHON], 0.0)
    for (path, _, name), (_, _, own_s, *_) in stats.stats.items():
        if name in kernels:
            group = _STAGES.get(name, _KERNELS)
        elif any(path.endswith(file) and word in name for file, word in _COPIERS):
            group = _COPIES
        else:
            group = _PYTHON
        shares[group] += own_s / stats.total_tt
    return shares
