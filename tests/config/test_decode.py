import base64

import pytest

from rxd.config.loading import parse_config
from rxd.errors import InputError

KEY = bytes.fromhex("fbff3e5a1c9d47e2b08863d1a4c7f095")
BASE64, HEX = base64.b64encode(KEY).decode(), KEY.hex()
ALL = ("meshtastic", "meshcore", "lorawan", "aprs")


def parse(text, folder=None):
    return parse_config(text.encode(), folder)


@pytest.mark.parametrize(
    ("text", "networks"),
    [
        ("", ()),
        ("[decode]", ALL),
        ('[decode]\nprotocols = "LoRaWAN"', ("lorawan",)),
        ('plan = ["aprs", "meshcore-eu868"]', ("meshcore", "aprs")),
        ('plan = "eu868"\n[decode]\nprotocols = ["aprs"]', ("lorawan", "aprs")),
        ('plan = "eu868"\n[decode]\nprotocols = []', ()),
    ],
)
def test_the_table_and_the_plans_turn_networks_on(text, networks):
    assert parse(text).networks() == networks


@pytest.mark.parametrize(
    "spelling",
    [BASE64, BASE64.rstrip("="), base64.urlsafe_b64encode(KEY).decode(), f"base64:{BASE64}", HEX, f"0x{HEX}"],
)
def test_a_psk_may_be_pasted_in_any_usual_form(spelling):
    config = parse(f'[decode]\nmeshtastic = {{ psk = "{spelling}" }}')
    assert config.decode.meshtastic[0].psk.get_secret_value() == KEY
    assert repr(KEY) not in f"{config!r} {config.model_dump()}"


@pytest.mark.parametrize(
    "spelling", [HEX.upper(), KEY.hex(" "), ", ".join(f"0x{b:02X}" for b in KEY), BASE64]
)
def test_so_may_an_aes_key(spelling):
    config = parse(f'[[decode.lorawan]]\ndev_addr = "26 01 1B DA"\nnwk_s_key = "{spelling}"')
    (device,) = config.decode.lorawan
    assert (device.dev_addr, device.nwk_s_key.get_secret_value()) == ("26011bda", KEY)


MISTAKES = [
    (f'meshtastic = [{{ psk = "{BASE64}!" }}]', "psk: must be a key"),
    (f'meshtastic = ["{BASE64}"]', "list of tables"),
    (f'meshtastic = [{{ name = "a", key = "{BASE64}" }}]', "unknown key"),
    (f"meshtastic = [{{ psk = {BASE64} }}]", "not valid TOML"),
    (f'meshcore = [{{ name = "a", key = "{HEX}0" }}]', "32 hex digits"),
    ('meshcore = [{ name = "Club" }]', "needs its key"),
    (f'lorawan = [{{ dev_addr = "{HEX}" }}]', "8 hex digits"),
    (f'lorawan = [{{ nwk_s_key = "{HEX}" }}]', "both dev_addr and nwk_s_key"),
    (f'lorawan = [{{ app_key = "{HEX}" }}]', "dev_eui with app_key"),
    (f'lorawan = [{{ last_fcnt = "{HEX}" }}]', "whole number"),
    (f'lorawan = [\n"{HEX}', "not valid TOML"),
    (KEY.hex(" "), "not valid TOML"),
    (f'{HEX} = "Club"', "unknown key"),
    ("meshcore = [" + '{ name = "#a" },' * 65 + "]", "limit of 64"),
]


@pytest.mark.parametrize(("line", "cause"), MISTAKES, ids=range(len(MISTAKES)))
@pytest.mark.parametrize("in_file", [False, True])
def test_a_mistake_is_named_but_no_key_is_shown(tmp_path, line, cause, in_file):
    (tmp_path / "keys.toml").write_text(line)
    with pytest.raises(InputError, match=cause) as caught:
        parse("[decode]\n" + ('keys_file = "keys.toml"' if in_file else line), tmp_path).decode.load_keys()
    assert not any(form[:10] in str(caught.value) for form in (BASE64, HEX, KEY.hex(" ")))


@pytest.mark.parametrize(("heading", "encoding"), [("", "utf-8-sig"), ("[decode]\r\n", "utf-16")])
def test_a_keys_file_adds_to_the_table(tmp_path, heading, encoding):
    (tmp_path / "keys.toml").write_bytes(f'{heading}meshcore = [{{ name = "#b" }}]\r\n'.encode(encoding))
    config = parse('[decode]\nkeys_file = "keys.toml"\nmeshcore = [{ name = "#a" }]', tmp_path)
    assert [channel.name for channel in config.decode.load_keys().meshcore] == ["#a", "#b"]


def test_a_missing_keys_file_is_named_unless_it_may_be_a_key():
    with pytest.raises(InputError, match=r"keys file absent\.toml: No such"):
        parse('[decode]\nkeys_file = "absent.toml"').decode.load_keys()
    with pytest.raises(InputError, match="keys file: No such"):
        parse(f'[decode]\nkeys_file = "{HEX}"').decode.load_keys()
