"""Repeat a cf32 recording from a Pluto: send_pluto.py URI FILE RATE_HZ CENTER_HZ SECONDS"""

import sys
import time

import adi
import numpy as np

uri, path, rate_hz, center_hz, seconds = sys.argv[1:]
samples = np.fromfile(path, np.complex64)
pluto = adi.Pluto(uri)
pluto.sample_rate = pluto.tx_rf_bandwidth = round(float(rate_hz))
pluto.tx_lo = round(float(center_hz))
pluto.tx_hardwaregain_chan0 = -40  # dB from full power: enough to cross a room
pluto.tx_cyclic_buffer = True
try:
    pluto.tx(samples * 2**14 / np.abs(samples).max())  # half of full scale
    time.sleep(float(seconds))
finally:
    pluto.tx_destroy_buffer()
