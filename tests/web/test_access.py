import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rxd.config.web import WebConfig
from rxd.errors import InputError
from rxd.web.access import TOKEN_VARIABLE, Access, read_token
from tests.support.bursts import make_config

TOKEN = "0123456789abcdef"


@pytest.fixture(autouse=True)
def _no_token_around(monkeypatch):
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)


def test_the_page_is_off_unless_asked_for_and_then_on_loopback():
    assert make_config("").web is None
    assert str(make_config("[web]").web.listen) == "127.0.0.1:8556"


@pytest.mark.parametrize("listen", ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "gateway.example:1"])
def test_an_address_beyond_loopback_needs_a_token(listen):
    with pytest.raises(InputError, match=f"needs a token.*{TOKEN_VARIABLE}"):
        read_token(WebConfig(listen=listen))


@pytest.mark.parametrize("listen", ["8556", "127.0.0.2:1", "[::1]:1", "LocalHost:1"])
def test_loopback_needs_none(listen):
    assert read_token(WebConfig(listen=listen)) is None


def test_the_token_comes_from_the_config_a_file_or_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, "from-the-environment")
    (tmp_path / "token").write_text(f"{TOKEN}\r\n", encoding="utf-8-sig")
    assert read_token(WebConfig()) == "from-the-environment"
    assert read_token(WebConfig(token_file=tmp_path / "token")) == TOKEN
    assert read_token(config := WebConfig(token=TOKEN)) == TOKEN
    assert TOKEN not in repr(config)


@pytest.mark.parametrize("token", ["", "hunter2", "two words in a token", "ü" * 20])
def test_an_unfit_token_is_refused_without_being_repeated(token):
    with pytest.raises(InputError, match="12 to 256") as caught:
        read_token(WebConfig(token=token))
    assert not token or token not in str(caught.value)


def test_which_hosts_are_known():
    local = Access(WebConfig(allowed_hosts="Radio.Example"))
    wide = Access(WebConfig(listen="0.0.0.0:1", token=TOKEN))
    for host in ("localhost", "LOCALHOST.:80", "127.0.0.1:9999", "[::1]:8556"):
        assert local.knows_host(host) and wide.knows_host(host)
    for host in ("", "evil.example", "localhost.evil.example", "127.0.0.1.evil.example", "a@localhost"):
        assert not local.knows_host(host) and not wide.knows_host(host)
    assert local.knows_host("radio.example:443") and not local.knows_host("192.0.2.1")
    assert wide.knows_host("192.0.2.1:8556") and wide.knows_host(socket.gethostname())


@given(st.text(st.characters(), max_size=40))
def test_no_other_text_opens_the_page(text):
    access = Access(WebConfig(token=TOKEN))
    assert not access.admits(text, text) and not access.admits(f"Bearer {text}", "")
    assert not access.knows_host(f"{text}.example")
