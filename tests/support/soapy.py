"""A stand-in SoapySDR radio: soapy_driver.cpp, underneath the real libSoapySDR."""

import contextlib
import hashlib
import os
import subprocess
from pathlib import Path

import numpy as np

from tests.support.cable import Cable, Keying

DRIVER_SOURCE = Path(__file__).with_name("soapy_driver.cpp")


def install_driver():
    """Build the driver, unless it is built, and show it to this process and its children.

    libSoapySDR looks for modules once, so this must come before the process first opens or lists a radio.
    """
    digest = hashlib.sha256(DRIVER_SOURCE.read_bytes()).hexdigest()[:12]
    module = DRIVER_SOURCE.parent / "__pycache__" / f"soapy-{digest}" / "libstandin.so"
    if not module.exists():
        module.parent.mkdir(parents=True, exist_ok=True)
        partial = module.with_suffix(f".{os.getpid()}")  # another test worker may be building it too
        compiler = ["g++", "-std=c++17", "-O1", "-w", "-shared", "-fPIC"]
        subprocess.run([*compiler, DRIVER_SOURCE, "-o", partial, "-lSoapySDR"], check=True)
        partial.replace(module)
    os.environ["SOAPY_SDR_PLUGIN_PATH"] = str(module.parent)


class StandInSoapy:
    """A context manager; see `tests.support.air` for the controls. `folder` is its own, with no comma.

    Each of `habits` makes it more like some real driver:

        timestamps       every read has a device time
        silent_overflow  an overflow is not reported
        hasty            a timeout comes at once
        echo             it lists two sample rates, and claims to take any
        plain            no AGC, frequency correction, DC removal or filter
        airspy_mini      it goes by "Airspy", lists 3 and 6 MS/s, and claims to take any rate
        hackrf           it goes by "HackRF", with that radio's rates, filters and gain stages. It transmits
                         in half duplex, ignores END_BURST, keeps a part of a buffer back, and plays late
        plutosdr         it goes by "PlutoSDR". It transmits through a short queue, and reports no underflow
        transmits        it transmits, takes uneven parts of what it is offered, and often times out
        roomy            its transmit queue is a second longer, so that a busy host causes no underflow

    `fault(name, on)` has the rarer faults: "hung" (a read never returns), "corrupt" (every read is),
    "flaky" (tuning fails) and "inert" (the stream does not start). A transmitter has "starve" (one write
    inside a burst comes too late), "flag" (an underflow is only reported there), "failed_push" (that write
    is lost and returns 3) and "jammed" (every write times out).
    """

    def __init__(self, air, folder, *, plugged=True, habits=()):
        install_driver()
        self.air = air
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        air.samples.tofile(self.folder / "air")
        (self.folder / "clock").write_text(f"{air.epoch!r} {air.sample_rate_hz!r}")
        (self.folder / "log").write_text("")
        (self.folder / "sent").write_text("")
        if isinstance(air, Cable):
            (self.folder / "cable").write_text(f"{air.path} {air.loss_db} {air.offset_hz}")
        arguments = ["driver=standin", f"folder={self.folder}", *(f"{habit}=1" for habit in habits)]
        self.source = {"kind": "soapy", "device": ",".join(arguments)}
        self.fault("unplugged", not plugged)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.fault("hung", False)
        self.unplug()
        (self.folder / "air").unlink()

    def fault(self, name, on=True):
        if on:
            (self.folder / name).touch()
        else:
            (self.folder / name).unlink(missing_ok=True)

    def plug(self):
        self.resume()
        self.fault("unplugged", False)

    def unplug(self):
        self.fault("unplugged")

    def stall(self):
        self.fault("stalled")

    def resume(self):
        self.fault("stalled", False)

    def overflow(self, lost_s=0.1):
        partial = self.folder / "overflow.partial"
        partial.write_text(repr(lost_s))
        partial.replace(self.folder / "overflow")

    def _log(self):
        return [line.partition("=")[::2] for line in (self.folder / "log").read_text().splitlines()]

    def events(self):
        return [value for key, value in self._log() if key == "event"]

    def opens(self):
        return self.events().count("activate")

    def delivered(self):
        runs = []
        for key, value in self._log():
            if key == "start":
                runs.append((int(value), self.air.position()))  # until it is seen to stop
            elif key == "stop" and int(value):
                runs[-1] = (runs[-1][0], int(value))
        return runs

    def aired(self):
        """What left the antenna, for each stream that has ended."""
        samples, keyings, pieces, values = np.fromfile(self.folder / "sent", np.complex64), [], [], {}
        for key, value in self._log():
            values[key] = value
            if key == "queued":
                start, count = map(int, value.split())
                pieces.append((start, samples[:count]))
                samples = samples[count:]
            elif key == "cut" and pieces:
                tuning = float(values["tx:rate_hz"]), float(values["tx:center_hz"])
                keyings.append(Keying.join(pieces, self.air.epoch, float(value), *tuning))
                pieces = []
        return keyings

    def transmitting(self):
        return [key for key, _ in self._log() if key in ("queued", "cut")][-1:] == ["queued"]

    def emissions(self):
        """What would leave the antenna now. As on a Pluto, the LO is on until a stream has been closed."""
        switches = [event for event in self.events() if event in ("tx:setup", "tx:close")]
        return [] if switches[-1:] == ["tx:close"] else ["LO"]

    def settings(self):
        settings = {}
        for key, value in self._log():
            if key not in ("event", "start", "stop", "queued", "cut"):
                settings[key] = value
                with contextlib.suppress(ValueError):
                    settings[key] = float(value)
            elif value == "make":
                settings = {}
        return settings
