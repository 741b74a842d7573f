"""Which payloads are published, from symbols with known likelihoods."""

import numpy as np
import pytest

from rxd import LoraHeader, LoraOptions, Outcome
from rxd.receiver.decoding.lora import body
from rxd.receiver.decoding.lora.reading import Lora
from rxd.waveforms.lora import coding
from tests.support.symbols import IdealSymbols

PAYLOAD = b"sixteen bytes..."  # at SF7 and 4/5, one block holds seven of the CRC's eight weak nibbles
SF7 = Lora(7, LoraOptions(ldro=False), 125e3)


def shifts_of(payload=PAYLOAD, rate=1, crc=True, ldro=False):
    return coding.encode_frame(payload, 7, LoraHeader(len(payload), rate, crc), implicit=False, ldro=ldro)


def strong(shifts, energy=100.0):
    return IdealSymbols(shifts, 7, energy, np.random.default_rng(0))


@pytest.mark.parametrize("ldro", [False, True])
def test_a_clear_frame_needs_no_search(monkeypatch, ldro):
    monkeypatch.setattr(body, "decode_block", None)
    reading = strong(shifts_of(ldro=ldro)).read(Lora(7, LoraOptions(), 125e3))
    assert (reading.packet.payload, reading.packet.crc, reading.packet.ldro) == (PAYLOAD, "ok", ldro)
    assert reading.values.tolist() == shifts_of(ldro=ldro).tolist()


@pytest.mark.parametrize(("crc", "energy"), [(True, 5.5), (False, 7.5)])
def test_the_risk_is_what_it_claims_to_be(monkeypatch, crc, energy):
    """Publish far too readily, so that errors can be counted."""
    monkeypatch.setattr(body, "_MOST_RISK" if crc else "_MOST_UNCHECKED_RISK", 0.9)
    rng, risks, wrong, reading_of = np.random.default_rng(1), [], 0, body._reading
    monkeypatch.setattr(
        body, "_reading", lambda s, choice, at: risks.append(choice.risk) or reading_of(s, choice, at)
    )
    for _ in range(300):
        payload = rng.bytes(16)
        reading = IdealSymbols(shifts_of(payload, crc=crc), 7, energy, rng).read(SF7)
        wrong += bool(reading and reading.packet and reading.packet.payload != payload)
    assert sum(risks) > 8
    assert abs(wrong - sum(risks)) < 3 * np.sqrt(sum(risks))


def test_a_twin_that_passes_the_crc_withholds_the_payload():
    sent, twin = shifts_of(), shifts_of(PAYLOAD[:-1] + b"/")
    assert np.count_nonzero(sent != twin) == 2
    for lead_nats, outcome in ((2, Outcome.UNRELIABLE), (6, Outcome.DECODED)):
        symbols, rows = strong(sent), np.flatnonzero(sent != twin)
        symbols.table[rows, twin[rows]] = symbols.table[rows, sent[rows]] - lead_nats
        assert symbols.read(SF7).outcome == outcome


@pytest.mark.parametrize("crc", [True, False])
def test_no_slip_near_the_end_gives_a_wrong_payload(crc):
    """The symbol that straddles it is lost, which uses up the parity. All later ones are shifted alike."""
    rng = np.random.default_rng(2)
    for _ in range(150):
        payload = rng.bytes(rng.integers(8, 24))
        shifts = shifts_of(payload, crc=crc)
        place, energies = len(shifts) - rng.integers(2, 8), np.full(len(shifts), 100.0)
        shifts[place:], energies[place] = (shifts[place:] + rng.integers(1, 20)) % 128, 0
        reading = IdealSymbols(shifts, 7, energies, rng).read(SF7)
        assert not reading.packet or reading.packet.payload == payload


@pytest.mark.parametrize("erased", [(0,), (1, 2, 3), (5, 6, 7), (0, 3, 10, 16, 22)])
def test_erased_symbols_are_filled_in_the_header_and_the_body(erased):
    symbols = strong(shifts_of())
    symbols.table[list(erased)] = 0
    assert symbols.read(SF7).packet.payload == PAYLOAD


@pytest.mark.parametrize("erased", [(8, 9, 10), (28, 29, 30)])
def test_the_crc_alone_is_not_trusted_to_fill_a_block(erased):
    symbols = strong(shifts_of())
    symbols.table[list(erased)] = 0
    assert symbols.read(SF7).packet is None


@pytest.mark.parametrize(("place", "error"), [(2, 37), (12, 37), (15, 1)])
def test_one_symbol_that_looks_certain_is_overruled(place, error):
    shifts = shifts_of()
    shifts[place] = (shifts[place] + error) % 128
    packet = strong(shifts).read(SF7).packet
    assert (packet.payload, packet.symbols_corrected) == (PAYLOAD, 1)


def test_with_ldro_peaks_one_bin_off_are_rounded():
    shifts = shifts_of(ldro=True)
    shifts[1::2] += np.resize([1, -1], len(shifts[1::2]))
    assert strong(shifts % 128).read(Lora(7, LoraOptions(), 125e3)).packet.payload == PAYLOAD


def test_without_a_crc_one_wrong_symbol_withholds_a_frame_at_4_5_but_not_at_4_8():
    for rate, outcome in ((1, Outcome.UNRELIABLE), (4, Outcome.DECODED)):
        shifts = shifts_of(rate=rate, crc=False)
        shifts[10] ^= 37
        assert strong(shifts).read(SF7).outcome == outcome


def test_a_one_byte_payload_with_an_unknown_crc_is_published_only_if_clear():
    shifts = shifts_of(b"x")
    shifts[8:] = coding.encode_block([7, 8, 1, 2, 3, 4], 7, 7, 1)
    symbols = strong(shifts)
    assert (symbols.read(SF7).packet.payload, symbols.read(SF7).packet.crc) == (b"x", "none")
    symbols.table[9] = 0
    assert symbols.read(SF7).packet is None


def test_a_failed_frame_marks_the_bytes_of_its_bad_block():
    symbols = strong(shifts_of())
    symbols.table[13:16] = 0  # the second block after the header holds nibbles 7 to 13
    reading = symbols.read(SF7)
    assert (reading.packet, reading.damaged.doubtful) == (None, (3, 4, 5, 6))
    assert reading.damaged.payload[:3] + reading.damaged.payload[7:] == PAYLOAD[:3] + PAYLOAD[7:]


def test_nearly_every_wrong_byte_of_a_weak_frame_is_marked():
    rng, wrong, missed, marked, frames = np.random.default_rng(3), 0, 0, 0, 0
    for _ in range(60):
        reading = IdealSymbols(shifts_of(PAYLOAD * 3), 7, 6.0, rng).read(SF7)
        if reading and (guess := reading.damaged):
            errors = {i for i, byte in enumerate(guess.payload) if byte != (PAYLOAD * 3)[i]}
            wrong, missed = wrong + len(errors), missed + len(errors - set(guess.doubtful))
            marked, frames = marked + len(guess.doubtful), frames + 1
    assert wrong > 100
    assert missed < 0.03 * wrong
    assert marked < 0.8 * 48 * frames
