import logging
import re
import time
from contextlib import suppress

import numpy as np
import pytest

from rxd.cli.demo_band import meshtastic_packet, node_info
from rxd.errors import InputError
from rxd.web import history
from rxd.web.routes import REQUEST_SPACING_S
from rxd.web.server import MAX_OTHER_CONNECTIONS
from rxd.web.viewers import MOST_QUEUED
from tests.support.bursts import WAIT_S
from tests.support.daemon import wait_for

TOKEN = "0123456789abcdef"
WATCH = b"GET /api/events HTTP/1.1\r\nHost: localhost\r\n\r\n"


def hear_node(site, number, name, **changes):
    sender, port, body = node_info(number, name)
    site.hear(meshtastic_packet(sender, 1, port, body), sync_word=0x2B, **changes)


def test_the_api_gives_the_published_messages(serve):
    site = serve()
    assert (site.json("/api/packets"), site.request("/api/status").status) == ([], 503)
    packets = [site.hear(payload)[0] for payload in (b"one", b"two")]
    status = site.on_loop(site.outputs.status, {"load": 0.5})
    assert (site.json("/api/packets"), site.json("/api/status")) == (packets, status)
    assert status["outputs"]["web"]["state"] == "listening"


def test_memory_is_bounded_and_failures_push_out_no_packet(serve, monkeypatch):
    monkeypatch.setattr(history, "KEPT_BURSTS", 4)
    monkeypatch.setattr(history, "KEPT_NODES", 3)
    site = serve()
    for number in (1, 2, 3, 1, 4, 5):
        hear_node(site, number, f"node {number}")
    for _ in range(9):
        site.hear(None)
    assert [packet["burst_id"] for packet in site.json("/api/packets")] == [2, 3, 4, 5]
    assert [site.request(f"/api/bursts/{n}").status for n in (1, 2, 10, 11)] == [404, 200, 404, 200]
    snapshot = next(site.events())
    assert [node["name"] for node in snapshot["nodes"]] == ["node 1", "node 4", "node 5"]
    assert snapshot["counts"] == {"0": {"decoded": 6, "failed": 9}}


def test_a_node_keeps_its_name_and_takes_the_latest_snr(serve):
    site = serve()
    hear_node(site, 7, "Shed\u202e", snr_db=3.0)
    site.hear(meshtastic_packet(7, 2, 1, b"hello"), sync_word=0x2B, snr_db=-9.0)
    (node,) = next(site.events())["nodes"]
    assert (node["name"], node["packets"], node["snr_db"]) == (r"Shed\u202e", 2, -9.0)


def test_every_asset_is_local_and_under_the_policy(serve):
    site = serve()
    waiting, seen = {"", "token.html"}, set()
    while waiting:
        seen.add(name := waiting.pop())
        response = site.request(f"/{name}")
        text = response.read().decode()
        assert response.status == 200, name
        assert "default-src 'none'" in response.headers["Content-Security-Policy"]
        assert "unsafe" not in response.headers["Content-Security-Policy"]
        assert not re.search(r"https?://(?!www\.w3\.org/2000/svg)", text)
        waiting |= set(re.findall(r'(?:src=|href=|from )"(?:\./)?([^"]+)"', text)) - seen
    assert {"band.js", "burst.css", "icon.svg"} <= seen
    for path in ("/__init__.py", "/..%2Faccess.py", "/api/bursts/" + "9" * 5000):
        assert site.request(path).status == 404


@pytest.mark.parametrize("path", ["/", "/main.js", "/api/packets", "/api/events", "/missing"])
def test_foreign_hosts_and_writes_are_refused(serve, path):
    site = serve()
    assert site.request(path, Host="evil.example").status == 403
    assert {site.request(path, method).status for method in ("POST", "PUT", "DELETE")} == {405}


def test_another_site_may_link_to_the_page_but_not_use_it(serve):
    site = serve()
    assert site.request("/", Sec_Fetch_Site="cross-site").status == 200
    assert site.request("/api/events", Sec_Fetch_Site="cross-site").status == 403


def test_a_token_guards_every_route(serve, caplog):
    caplog.set_level(logging.DEBUG)
    site = serve(f'token = "{TOKEN}"')
    site.hear()
    site.on_loop(site.outputs.status, {})
    name_and_value = site.request(f"/?token={TOKEN}").headers["Set-Cookie"].partition(";")[0]
    for path in ("/", "/api/packets", "/api/status", "/api/bursts/0", "/api/events"):
        assert site.request(path).status == 401
        assert site.request(f"{path}?token=%C3%BC", Authorization="Bearer x", Cookie="rxd=x").status == 401
        assert site.request(path, Authorization=f"Bearer {TOKEN}").status == 200
        assert site.request(path, Cookie=name_and_value).status == 200
    assert b" 400 " in site.silent_client(f"GET /?token={TOKEN} NONSENSE\r\n\r\n".encode()).recv(100)
    assert TOKEN not in name_and_value + caplog.text


def test_a_port_in_use_is_named(serve):
    with pytest.raises(InputError, match=r"web\.listen.*in use"):
        serve(port=serve().port)


def test_no_spectrum_is_computed_until_someone_looks(serve, monkeypatch):
    site = serve()
    ring, calls = site.band.ring, []
    monkeypatch.setattr(ring, "snippets", lambda *args, real=ring.snippets: calls.append(1) or real(*args))
    ring.write(np.ones(100_000, np.complex64))
    for _ in range(20):
        site.hear()
    assert not calls
    assert next(event for event in site.events() if "strips" in event)["band"]["center_hz"] == 868e6
    assert calls


def test_viewers_are_limited_and_a_place_is_freed_on_leaving(serve):
    site = serve("max_clients = 2")
    clients = [site.silent_client(WATCH) for _ in range(2)]
    wait_for(lambda: len(site.feed.viewers) == 2, timeout_s=WAIT_S)
    assert (site.request("/api/events").status, site.request("/api/packets").status) == (503, 200)
    clients[0].close()
    wait_for(lambda: len(site.feed.viewers) == 1, timeout_s=WAIT_S)
    assert site.request("/api/events").status == 200
    assert site.feed.counters()["refused"] == 1


def test_fifty_stalled_viewers_are_cut_off_and_a_live_one_misses_nothing(serve):
    site = serve("max_clients = 64")
    for _ in range(50):
        site.silent_client(WATCH)
    events = site.events()
    next(events)
    wait_for(lambda: len(site.feed.viewers) == 51, timeout_s=WAIT_S)
    for number in range(2 * MOST_QUEUED):
        site.hear(bytes(20_000))  # far longer than a frame, to fill the buffers soon
        assert [row["id"] for row in next(e for e in events if "bursts" in e)["bursts"]] == [number]
    counters = site.feed.counters()
    assert (counters["clients"], counters["dropped"]) == (1, 50 * MOST_QUEUED)


def test_a_stalled_viewer_makes_way_for_a_new_one(serve):
    site = serve("max_clients = 1")
    site.silent_client(WATCH)
    wait_for(lambda: len(site.feed.viewers) == 1, timeout_s=WAIT_S)
    for _ in range(3):
        site.on_loop(site.feed.viewers.broadcast, bytes(1 << 20))
    assert site.request("/api/events").status == 200


def test_requests_take_turns_however_many_connections_send_them(serve):
    site, began_s = serve(), time.monotonic()
    clients = [site.silent_client(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n") for _ in range(20)]
    assert all(b" 200 " in client.recv(100) for client in clients)
    assert time.monotonic() - began_s >= len(clients) * REQUEST_SPACING_S


def test_idle_connections_are_bounded_and_lock_nobody_out(serve):
    site = serve()
    events = site.events()
    next(events)
    clients = [site.silent_client(b"GET / HT") for _ in range(MAX_OTHER_CONNECTIONS + 10)]
    assert site.request("/").status == 200
    for client in clients[:10]:
        with suppress(ConnectionResetError):
            assert client.recv(1) == b""
    site.hear()
    assert any("bursts" in event for event in events)
