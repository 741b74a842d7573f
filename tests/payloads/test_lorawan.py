import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.payloads import Sender, sender_of, summary
from tests.support.networks import (
    APP_KEY,
    APP_S_KEY,
    DEV_ADDR,
    DEV_EUI,
    NWK_S_KEY,
    lorawan_data,
    lorawan_join,
)

SYNC = 0x34
SESSION = {"dev_addr": DEV_ADDR, "nwk_s_key": NWK_S_KEY.hex(), "app_s_key": APP_S_KEY.hex()}
DEVICE = {"dev_eui": DEV_EUI, "app_key": APP_KEY.hex()}


@given(
    text=st.binary(max_size=220),
    fcnt=st.integers(0, 2**24 - 1),
    port=st.integers(0, 255),
    down=st.booleans(),
    fopts=st.binary(max_size=15),
)
def test_a_data_frame_gives_back_what_was_sent(reader, text, fcnt, port, down, fopts):
    decoded = reader(lorawan=[SESSION]).read(
        lorawan_data(text, fcnt, port=port, down=down, fopts=fopts), SYNC
    )
    sent = {"plaintext": text.hex(), "fcnt": fcnt, "fport": port, "fopts": fopts.hex(), "mic_valid": True}
    assert sent.items() <= decoded.items()


def test_the_counter_is_followed_from_last_fcnt_and_through_a_restart(reader):
    read = reader(lorawan=[SESSION | {"last_fcnt": 2**30 - 2}]).read
    for fcnt in (2**30 - 1, 2**30 + 1, 2**30 - 1, 2**30 + 2**23, 2**30 + 2**24 + 2**22, 0):
        assert read(lorawan_data(b"", fcnt), SYNC)["fcnt"] == fcnt


def test_a_wrong_key_gives_no_plain_text_and_the_counter_as_sent(reader):
    decoded = reader(lorawan=[SESSION]).read(lorawan_data(b"hi", 65_537, keys=(APP_KEY, APP_S_KEY)), SYNC)
    assert "plaintext" not in decoded
    assert summary(decoded) == "uplink from 26011bda, frame 1, port 1, bad MIC"


def test_the_network_key_alone_opens_only_port_0(reader):
    read = reader(lorawan=[{"dev_addr": DEV_ADDR, "nwk_s_key": NWK_S_KEY.hex()}]).read
    assert summary(read(lorawan_data(b"hi"), SYNC)) == "uplink from 26011bda, frame 1, port 1, MIC ok"
    assert read(lorawan_data(b"\x02", port=0), SYNC)["plaintext"] == "02"


def test_devices_may_share_an_address(reader):
    read = reader(lorawan=[SESSION | {"nwk_s_key": APP_KEY.hex()}, SESSION]).read
    assert summary(read(lorawan_data(b"hi"), SYNC)).endswith('MIC ok: "hi"')


@pytest.mark.parametrize("cf_list", [b"", bytes(range(16))])
def test_a_join_that_is_heard_whole_opens_the_session(reader, cf_list):
    read = reader(lorawan=[DEVICE]).read
    for dev_nonce, dev_addr in enumerate(["26010001", "26010002"]):
        request, accept, keys = lorawan_join(dev_nonce, dev_addr, cf_list)
        assert read(request, SYNC)["mic_valid"]
        assert summary(read(accept, SYNC)) == f"join accept for {DEV_EUI}, as {dev_addr}, MIC ok"
        uplink = read(lorawan_data(b"hi", keys=keys, dev_addr=dev_addr), SYNC)
        assert (uplink["plaintext"], sender_of(uplink)) == ("6869", Sender(dev_addr, DEV_EUI))
    assert "mic_valid" not in read(lorawan_data(b"hi", dev_addr="26010001"), SYNC)


def test_without_keys_only_clear_fields_are_given(reader):
    request, accept, _ = lorawan_join(1)
    assert summary(reader().read(request, SYNC)) == f"join request from {DEV_EUI} to 0000000000000000"
    assert reader().read(accept, SYNC) == {"protocol": "lorawan", "mtype": 1}
    bare = reader().read(lorawan_data(b"", port=None, down=True), SYNC)
    assert (summary(bare), sender_of(bare)) == ("downlink to 26011bda, frame 1", None)
