"""gr-lora_sdr, where it is installed, on the same trials as rxd gets from `benchmarks.air`.

It makes soft decisions, and is told the spreading factor, the bandwidth and LDRO. It also gets the two
things that it takes for granted: a channel filter, and a transmitter whose one crystal sets both the carrier
and the clock.
"""

import json
import subprocess
import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import scipy.fft

from benchmarks.air import Scene, Trial, trials
from benchmarks.link import CARRIER_HZ

_SAMPLES_PER_CHIP = 4  # It corrects its timing in whole samples.
_FLUSH_SYMBOLS = 4  # This much silence pushes the frame's last symbols through its buffers.


@cache
def is_installed(python: str) -> bool:
    try:
        return (
            subprocess.run([python, "-c", "from gnuradio import lora_sdr"], capture_output=True).returncode
            == 0
        )
    except FileNotFoundError:
        return False


def _prepared(trial: Trial) -> np.ndarray:
    """The trial's samples, filtered, and resampled so that the clock is off by as much as the carrier.

    gr-lora_sdr works out the clock's error from the carrier's. A trial draws the two apart, which alone
    would cost it long frames at any SNR.
    """
    scene, start = trial.scene, round(trial.data_start_sample)
    offset_hz = (trial.carrier_cycles[start] - trial.carrier_cycles[start - 1]) * trial.rate_hz
    stretch = (1 + trial.clock_offset_ppm * 1e-6) / (1 + offset_hz / CARRIER_HZ)
    spectrum = scipy.fft.fft(trial.samples, scipy.fft.next_fast_len(len(trial.samples)))
    chips = len(spectrum) / scene.samples_per_chip
    edge = int(chips / 2)  # It reads one sample a chip, so a wider filter loses more to aliased noise.
    band = np.zeros(round(chips * _SAMPLES_PER_CHIP * stretch), np.complex64)
    band[:edge], band[-edge:] = spectrum[:edge], spectrum[-edge:]
    samples = scipy.fft.ifft(band) * (len(band) / len(spectrum))
    return np.pad(samples, (0, _FLUSH_SYMBOLS * _SAMPLES_PER_CHIP * 2**scene.sf))


def _payloads(peer: subprocess.Popen, trial: Trial) -> list[str] | None:
    """What the peer decodes, in hex, or None if it crashes."""
    with tempfile.NamedTemporaryFile(suffix=".cf32") as file:
        _prepared(trial).tofile(file.name)
        request = {
            "path": file.name,
            "carrier_hz": round(CARRIER_HZ),
            "bandwidth_hz": round(trial.scene.bandwidth_hz),
            "samples_per_chip": _SAMPLES_PER_CHIP,
            "sf": trial.scene.sf,
            "ldro": trial.ldro,
        }
        print(json.dumps(request), file=peer.stdin, flush=True)
        if not (answer := peer.stdout.readline()):
            raise RuntimeError(f"peer_frames.py exited with status {peer.wait()}")
    return json.loads(answer)


def peer_lost(scene: Scene, frames: int, seed: int, python: str = "/usr/bin/python3") -> int | None:
    """How many of the frames it loses. None if `python` lacks gr-lora_sdr, or the scene is PSK-CSS.

    Its synchroniser crashes on an occasional noisy preamble. That loses the one frame, with a warning.
    """
    if scene.psk_order or not is_installed(python):
        return None
    command, lost = [python, Path(__file__).with_name("peer_frames.py")], 0
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:
        for index, trial in enumerate(trials(scene, frames, seed)):
            if (payloads := _payloads(peer, trial)) is None:
                warnings.warn(f"gr-lora_sdr crashed in frame {index} of {scene.name!r}", stacklevel=2)
            lost += trial.payload.hex() not in (payloads or ())
    return lost
