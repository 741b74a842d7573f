import base64
from types import SimpleNamespace

import numpy as np
import pytest

from rxd.service.ring import Ring
from rxd.web.spectrum import BINS, ROWS_PER_S, SHOWN_ROWS, STEP_DB, Waterfall


def waterfall_at(rate_hz, capacity_s=3):
    ring = Ring(round(capacity_s * rate_hz), waits=False)
    return Waterfall(SimpleNamespace(sample_rate_hz=rate_hz, center_hz=0, ring=ring)), ring


def tone(count, share_of_rate, amplitude=0.1):
    return (amplitude * np.exp(2j * np.pi * share_of_rate * np.arange(count))).astype(np.complex64)


def dbfs(strip):
    """NaN in rows that were lost."""
    levels = np.frombuffer(base64.b64decode(strip["levels"]), np.uint8).reshape(-1, BINS)
    return np.where(levels, strip["top_dbfs"] - (255.0 - levels) * STEP_DB, np.nan)


@pytest.mark.parametrize("rate_hz", [8e3, 250e3, 2.4e6])
@pytest.mark.parametrize("amplitude", [1e-4, 0.1, 3e4])
def test_a_tone_has_its_place_and_level(rate_hz, amplitude):
    waterfall, ring = waterfall_at(rate_hz)
    ring.write(tone(round(rate_hz / 4), -1 / 4, amplitude))
    rows = dbfs(waterfall.advance())
    assert set(rows.argmax(axis=1)) == {BINS // 4}
    assert rows.max(axis=1) == pytest.approx(20 * np.log10(amplitude), abs=STEP_DB)
    assert waterfall.advance() is None


def test_rows_follow_the_sample_numbers_across_a_gap_and_the_rings_end():
    waterfall, ring = waterfall_at(250e3, capacity_s=0.51)
    row, strips = waterfall.row_samples, []
    for share in (1 / 8, None, 1 / 4, -1 / 8):
        ring.write(tone(10 * row, share)) if share else ring.skip(10 * row)
        strips.append(waterfall.advance())
        ring.shed()
    assert [strip["first_row"] for strip in strips] == [0, 10, 20, 30]
    first, lost, third, fourth = map(dbfs, strips)
    assert np.isnan(lost).all()
    for rows, peak in ((first, 320), (third, 384), (fourth, 192)):
        assert set(rows.argmax(axis=1)) == {peak}
        assert rows.max(axis=1) == pytest.approx(-20, abs=STEP_DB)


def test_overwritten_samples_are_not_shown_as_old_ones():
    waterfall, ring = waterfall_at(250e3, capacity_s=0.4)
    for _ in range(3):
        ring.write(tone(ring.capacity, 1 / 8))
        ring.shed()
    assert np.isnan(dbfs(waterfall.advance())[:, 0]).tolist() == [True] * 20 + [False] * 10


def test_silence_is_not_a_gap_and_memory_is_bounded():
    waterfall, ring = waterfall_at(25e3)
    ring.skip(10**12)
    for _ in range(30):
        ring.write(np.zeros(25_000, np.complex64))
        ring.shed()
        strip = waterfall.advance()
    assert dbfs(strip).shape == (ROWS_PER_S, BINS) and np.isfinite(dbfs(strip)).all()
    assert SHOWN_ROWS <= sum(len(dbfs(each)) for each in waterfall.recent) < 2 * SHOWN_ROWS
