import base64
import json
import re
import socket

import pytest
from pamoja import gateway
from pamoja.gateway import PacketKind
from pamoja.lora import link

from rxd.outputs import Stamp
from tests.support.bursts import CLOCK, LORAWAN_UPLINK, WAIT_S, make_burst, open_outputs, strict_json
from tests.support.daemon import free_port, wait_for
from tests.support.network_server import Server


@pytest.fixture
def server():
    with Server() as server:
        yield server


def forwarder(port, settings="", **options):
    table = f'[forward.semtech_udp]\nserver = "127.0.0.1:{port}"\ngateway_eui = "B8:27:EB:FF:FE:01:02:03"\n'
    return open_outputs(table + settings, **options)


def test_an_uplink_as_an_independent_parser_and_a_strict_server_see_it(server):
    with forwarder(server.port, "rssi_offset_db = -60.5") as outputs:
        assert len(server.next(PacketKind.PULL_DATA)[1]) == 12
        outputs.burst(make_burst(LORAWAN_UPLINK), CLOCK)
        parsed, datagram = server.next(PacketKind.PUSH_DATA)
    (heard,) = parsed.packets
    assert (heard.payload, heard.frequency_hz, heard.crc) == (LORAWAN_UPLINK, 868_100_000, "Ok")
    assert (heard.link.spreading_factor, heard.link.bandwidth_hz) == (7, 125_000)
    expected = {
        "tmst": 31976,
        "time": "2026-01-02T03:04:05.141888Z",
        "chan": 3,
        "rfch": 0,
        "freq": 868.1,
        "foff": -1234,
        "stat": 1,
        "modu": "LORA",
        "datr": "SF7BW125",
        "codr": "4/5",
        "rssi": -95,
        "rssis": -103,
        "lsnr": -7.5,
        "size": 17,
        "data": "QNobASYABwABobLD1BEiM0Q=",
    }
    (uplink,) = strict_json(datagram[12:])["rxpk"]
    assert uplink == expected
    assert {k: type(v) for k, v in uplink.items()} == {k: type(v) for k, v in expected.items()}


def test_tmst_follows_the_sample_clock_exactly_through_its_wrap(server):
    wrap = 2**32 * 2  # samples at 2 MS/s
    stops = {wrap - 1: 2**32 - 1, wrap: 0, 100_000 * wrap + 11: 5}
    with forwarder(server.port) as outputs:
        for stop in stops:
            outputs.burst(make_burst(stop_sample=stop), Stamp(2e6, None))
        uplinks = server.uplinks(3)
    assert [uplink["tmst"] for uplink in uplinks] == list(stops.values())
    assert "time" not in uplinks[0]


def test_only_lora_packets_are_forwarded_and_statistics_restart(server):
    with forwarder(server.port, "stat_interval_s = 0.1") as outputs:
        for burst in (make_burst(waveform="psk-css"), make_burst(None), make_burst(crc="none"), make_burst()):
            outputs.burst(burst, CLOCK)
        uplinks, stats = [], []
        while sum(stat["rxfw"] for stat in stats[:-1]) < 2 or stats[-1]["ackr"] != 100:
            assert len(stats) < 200
            body = json.loads(server.next(PacketKind.PUSH_DATA)[1][12:])
            uplinks += body.get("rxpk", [])
            stats += [body["stat"]] if "stat" in body else []
    assert [uplink["stat"] for uplink in uplinks] == [0, 1]
    totals = {"rxnb": 3, "rxok": 1, "rxfw": 2, "dwnb": 0, "txnb": 0}
    assert {name: sum(stat[name] for stat in stats) for name in totals} == totals
    assert all(type(stat[name]) is int for stat in stats for name in totals)
    assert re.fullmatch(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d GMT", stats[0]["time"])


def test_a_rush_is_batched_in_order_and_flushed_on_exit(server):
    payloads = [bytes([n]) * (1 + 5 * n) for n in range(50)]
    with forwarder(server.port, lossless=True) as outputs:
        for payload in payloads:
            outputs.burst(make_burst(payload), CLOCK)
    assert [base64.b64decode(uplink["data"]) for uplink in server.uplinks(50)] == payloads
    assert outputs.counters()["semtech_udp"]["unacknowledged"] < 50  # datagrams


def test_each_downlink_is_refused_and_malformed_datagrams_are_ignored(server):
    with forwarder(server.port) as outputs:
        server.next(PacketKind.PULL_DATA)
        for junk in (b"", b"\x02", b"\x09\x00\x00\x03{}", b"\x02\x00\x00\x77", bytes(2000)):
            server.socket.sendto(junk, server.peer)
        for token in (0x1234, 0):
            txpk = gateway.Txpk(869_525_000, b"join accept", link=link(9, 125_000))
            downlink = gateway.Packet(PacketKind.PULL_RESP, token, transmit=txpk)
            server.socket.sendto(gateway.encode(downlink), server.peer)
            parsed, datagram = server.next(PacketKind.TX_ACK)
            assert parsed.token == token
            assert json.loads(datagram[12:]) == {"txpk_ack": {"error": "TX_FREQ"}}
        assert outputs.counters()["semtech_udp"]["downlinks_refused"] == 2


def test_a_server_that_is_down_shows_in_the_state_and_is_found_again():
    port = free_port(socket.SOCK_DGRAM)
    with forwarder(port, "keepalive_interval_s = 0.05") as outputs:

        def state():
            return outputs.counters()["semtech_udp"]["state"]

        outputs.burst(make_burst(b"lost"), CLOCK)
        wait_for(lambda: state() == "disconnected", timeout_s=WAIT_S)
        assert outputs.counters()["semtech_udp"]["unacknowledged"] == 1
        with Server(port) as server:
            wait_for(lambda: server.next(PacketKind.PULL_DATA) and state() == "connected", timeout_s=WAIT_S)
            outputs.burst(make_burst(b"found"), CLOCK)
            assert base64.b64decode(server.uplinks(1)[0]["data"]) == b"found"


def test_a_name_that_does_not_resolve_costs_counted_drops(server, monkeypatch):
    def fail(*_, **__):
        raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")

    monkeypatch.setattr(socket, "getaddrinfo", fail)
    with forwarder(server.port, "keepalive_interval_s = 0.05") as outputs:
        outputs.burst(make_burst(), CLOCK)
        wait_for(lambda: outputs.counters()["semtech_udp"]["dropped"] == 1, timeout_s=WAIT_S)
        monkeypatch.undo()
        server.next(PacketKind.PULL_DATA)


def test_a_replay_forwards_nothing_unless_it_publishes(server):
    with forwarder(server.port, publish=False, lossless=True) as outputs:
        outputs.burst(make_burst(), CLOCK)
    server.socket.setblocking(False)
    with pytest.raises(BlockingIOError):
        server.socket.recv(100)
