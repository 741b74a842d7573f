import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from rxd.config.loading import parse_config
from rxd.config.outputs import CurveConfig, MqttConfig, SemtechUdpConfig, parse_curve_key, parse_endpoint
from rxd.errors import InputError

MQTT = {"server": "127.0.0.1:1883", "gateway_id": "roof"}
SEMTECH = {"server": "127.0.0.1:1700", "gateway_eui": "0102030405060708"}


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("TCP://LocalHost:5556", "tcp://127.0.0.1:5556"),
        ("5556", "tcp://127.0.0.1:5556"),
        (" 127.0.0.1:1 ", "tcp://127.0.0.1:1"),
        ("tcp://*:5556", "tcp://*:5556"),
        ("tcp://[::1]:5556", "tcp://[::1]:5556"),
        ("ipc:///run/RXD/pub", "ipc:///run/RXD/pub"),
    ],
)
def test_endpoints_as_people_type_them(typed, meant):
    assert parse_endpoint(typed) == meant


@pytest.mark.parametrize(
    "typed", ["", "tcp://127.0.0.1", "http://127.0.0.1:80", "tcp://127.0.0.1:70000", "ipc://"]
)
def test_a_wrong_endpoint_shows_a_right_one(typed):
    with pytest.raises(InputError, match="such as"):
        parse_endpoint(typed)


@given(st.text() | st.text("#0az:/[]é", min_size=40, max_size=40) | st.text().map("tcp://{}:1".format))
def test_parsers_accept_their_own_result_or_raise_input_error(text):
    for parse in (parse_endpoint, parse_curve_key):
        try:
            parsed = parse(text)
        except InputError:
            continue
        assert parse(parsed) == parsed


@pytest.mark.parametrize("typed", ["AA555A0000000101", "aa-55-5a-00-00-00-01-01", "eui-aa555a0000000101"])
def test_euis_as_consoles_show_them(typed):
    assert SemtechUdpConfig(**SEMTECH | {"gateway_eui": typed}).gateway_eui == "aa555a0000000101"


@pytest.mark.parametrize(
    ("model", "table", "cause"),
    [
        (SemtechUdpConfig, SEMTECH | {"gateway_eui": "0102"}, "16 hex digits"),
        (SemtechUdpConfig, SEMTECH | {"server": "127.0.0.1:0"}, "port cannot be 0"),
        (SemtechUdpConfig, SEMTECH | {"server": "a..b:1700"}, "not a host name"),
        (MqttConfig, MQTT | {"gateway_id": "a/b"}, "one level"),
        (MqttConfig, MQTT | {"gateway_id": "+"}, "cannot stand in a topic"),
        (MqttConfig, MQTT | {"topic_prefix": "rxd/#"}, "cannot stand in a topic"),
        (MqttConfig, MQTT | {"password": "x"}, "password_file or password_env"),
        (MqttConfig, MQTT | {"password_env": "X"}, "needs a username"),
        (MqttConfig, MQTT | {"ca_file": "ca.pem"}, "need tls = true"),
        (CurveConfig, {"secret_key_file": "s"}, "no client could connect"),
        (CurveConfig, {"secret_key_file": "s", "allowed_keys": ["#" * 40]}, "40 characters of Z85"),
    ],
)
def test_mistakes_name_their_cause(model, table, cause):
    with pytest.raises(ValidationError, match=cause):
        model.model_validate(table)


@pytest.mark.parametrize(
    ("table", "server"),
    [
        ('[forward.mqtt]\ngateway_id = "a"\nserver = "localhost"', "localhost:1883"),
        ('[forward.mqtt]\ngateway_id = "a"\nserver = "localhost"\ntls = true', "localhost:8883"),
        ('[forward.mqtt]\ngateway_id = "a"\nserver = "[::1]"', "[::1]:1883"),
        ('[forward.mqtt]\ngateway_id = "a"\nserver = 1884', "127.0.0.1:1884"),
        ('[forward.semtech_udp]\ngateway_eui = "0102030405060708"\nserver = "127.0.0.1"', "127.0.0.1:1700"),
    ],
)
def test_a_host_alone_has_its_protocols_usual_port(table, server):
    forward = parse_config(table.encode()).forward
    assert str((forward.mqtt or forward.semtech_udp).server) == server


def test_a_host_alone_listens_on_the_usual_port():
    config = parse_config(b'[web]\nlisten = "localhost"\n[metrics]\nlisten = "[::1]"')
    assert (str(config.web.listen), str(config.metrics.listen)) == ("localhost:8556", "[::1]:9556")


def test_a_wrong_broker_is_answered_with_mqtts_port():
    with pytest.raises(InputError, match=r"127\.0\.0\.1:1883"):
        parse_config(b'[forward.mqtt]\ngateway_id = "a"\nserver = "localhost:port"')
