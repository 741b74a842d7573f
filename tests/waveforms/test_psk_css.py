import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd import InputError, RawFormat
from rxd.recordings import open_recording
from rxd.transmit import Impairments, psk_css_frame, raw_burst, render
from rxd.waveforms.psk_css import coding


def symbols_of(frame, psk_order):
    size, shifts = 1 << frame.sf, frame.shifts[16:]
    phases = (frame.phases_cycles[16:] - shifts * (shifts - size) / (2 * size)) * psk_order
    return shifts.astype(int).tolist(), (np.rint(phases).astype(int) % psk_order).tolist()


def test_the_worked_example():
    shifts, phases = symbols_of(psk_css_frame(b"hello", 8), 4)
    assert shifts == [80, 124, 192, 78, 180, 168, 68, 212, 151, 139, 67, 118, 87, 249, 87, 87]
    assert phases == [0, 0, 0, 0, 0, 0, 0, 0, 2, 1, 1, 0, 2, 2, 0, 3]


def test_our_samples_are_the_independent_transmitters(recordings):
    truth = json.loads((recordings / "psk-css/manifest.json").read_text())[0]["frames"][0]
    with open_recording(str(recordings / "psk-css/hello.sigmf-meta")) as recording:
        theirs = np.concatenate([block.samples.copy() for block in recording.blocks(1 << 20)])
    frame = psk_css_frame(b"hello", 8)
    delay = truth["data_start_sample"] - render(frame, 125e3, 250e3).data_start_sample
    ours = render(frame, 125e3, 250e3, Impairments(delay_samples=delay)).samples
    assert abs(np.vdot(ours, theirs[: len(ours)])) / np.linalg.norm(ours) / np.linalg.norm(theirs) > 0.9995


@given(st.binary(max_size=80), st.integers(7, 15), st.integers(0, 10**6))
def test_a_body_round_trips_and_its_crc_catches_a_wrong_symbol(payload, width, place):
    values = coding.encode_body(len(payload), payload, width)
    assert coding.decode_body(len(payload), values, width) == payload
    values[place % len(values)] ^= 1 << (width - 1)
    assert coding.decode_body(len(payload), values, width) is None


def test_a_cyclic_prefix_is_the_end_of_a_down_chirp():
    plain, prefixed = (psk_css_frame(b"x", 7, cyclic_prefix_chips=n) for n in (0, 40))
    chips = prefixed._sweep(np.arange(prefixed.chips, dtype=float))
    np.testing.assert_allclose(chips[40:], plain._sweep(np.arange(plain.chips, dtype=float)), atol=1e-6)
    np.testing.assert_allclose(chips[:40], chips[128:168], atol=1e-6)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: psk_css_frame(bytes(1024), 7), "1023"),
        (lambda: psk_css_frame(b"", 6), "7 to 12"),
        (lambda: psk_css_frame(b"", 7, 3), "PSK order"),
        (lambda: psk_css_frame(b"", 7, coding="turbo"), "turbo"),
        (lambda: psk_css_frame(b"", 7, cyclic_prefix_chips=129), "prefix"),
        (lambda: raw_burst(bytes(317), 8, RawFormat()), "316"),
    ],
)
def test_a_bad_frame_names_its_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
