import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.cli.tables import PacketTable, packet_line, payload_text
from rxd.payloads import PayloadReader
from tests.support.bursts import CLOCK, make_burst, open_outputs
from tests.support.networks import meshtastic_text

with open_outputs() as outputs:
    PACKET, _ = outputs.burst(make_burst("héllo".encode()), CLOCK)


@pytest.mark.parametrize(
    ("payload", "shown"),
    [
        (b"", '""'),
        (b"hi [bold]there\r\n", r'"hi [bold]there\r\n"'),
        (b"clear \x1b[2J \\x1b", r'"clear \x1b[2J \\x1b"'),
        ("turn \u202e around \x9b".encode(), r'"turn \u202e around \x9b"'),
        (b"\x00\x01\x02a", "00010261"),
        (b"text\xff", "74657874ff"),
    ],
)
def test_payloads_show_as_escaped_text_or_hex(payload, shown):
    assert payload_text(payload) == shown


@given(st.binary() | st.text().map(lambda text: f"mostly readable text {text}".encode()))
def test_no_payload_brings_a_control_character(payload):
    assert packet_line(PACKET | {"payload": payload.hex()}).isprintable()


@given(
    st.dictionaries(
        st.sampled_from(sorted(PACKET)), st.none() | st.text() | st.floats() | st.lists(st.none())
    )
)
def test_no_field_does_either(changes):
    assert packet_line(PACKET | changes).isprintable()


def test_the_table_has_one_header_and_survives_an_ascii_terminal():
    file = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    table = PacketTable(file, sample_rate_hz=1e4)
    table.add(PACKET)
    table.add(PACKET | {"time": None, "snr_db": None})
    assert file.buffer.getvalue().decode().splitlines() == [
        "Time               MHz Waveform SF   kHz SNR dB CFO Hz CRC  Bytes Payload",
        r'03:04:05.123  868.1000 lora      7   125   -7.5  -1234 ok       6 "h\xe9llo"',
        r'1.3544 s      868.1000 lora      7   125      -  -1234 ok       6 "h\xe9llo"',
    ]


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("file", [io.StringIO(), Terminal()])
def test_a_decoded_packet_gains_an_escaped_line_and_only_a_terminal_cuts_its_hex(file, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    packet = PACKET | {"payload": meshtastic_text("hi \x1b[2J\n").hex(), "sync_word": 0x2B}
    PayloadReader(["meshtastic"]).annotate(packet)
    PacketTable(file).add(packet)
    _, row, meaning = file.getvalue().splitlines()
    assert meaning == r'  meshtastic  !11223344 > all on LongFast: "hi \x1b[2J\n"'
    assert len(row) == 80 if file.isatty() else row.endswith(packet["payload"])
