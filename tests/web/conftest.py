"""The page's real server, on a loop of its own, with a real ring and real outputs but no receiver."""

import asyncio
import http.client
import json
import socket
import threading
from contextlib import ExitStack, closing, contextmanager
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest

from rxd.service.ring import Ring
from rxd.web.access import TOKEN_VARIABLE
from rxd.web.server import serve_page
from tests.support.bursts import CLOCK, WAIT_S, make_burst, make_config, open_outputs


class Site:
    def __init__(self, toml, outputs, resources):
        self.band = SimpleNamespace(sample_rate_hz=1e6, center_hz=868e6, ring=Ring(1 << 20, waits=False))
        self.outputs, self._resources, self._next_id = outputs, resources, 0
        self._loop = resources.enter_context(_running_loop())
        config = make_config(toml)
        server = serve_page(config.web, config.channels(), lambda: self.band)
        page = self._wait(server.__aenter__())
        resources.callback(lambda: self._wait(server.__aexit__(None, None, None)))
        outputs.add(page.output)
        self.url, self.port, self.feed = page.url, urlsplit(page.url).port, page.output

    def _wait(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(WAIT_S)

    def on_loop(self, function, *args):
        async def call():
            return function(*args)

        return self._wait(call())

    def hear(self, payload=b"hello", **changes):
        """Publish a burst, and give its messages."""
        burst = make_burst(payload, **{"burst_id": self._next_id, "channel_index": 0} | changes)
        self._next_id += 1
        return self.on_loop(self.outputs.burst, burst, CLOCK)

    def request(self, path, method="GET", **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=WAIT_S)
        self._resources.enter_context(closing(connection))
        connection.request(method, path, headers={k.replace("_", "-"): v for k, v in headers.items()})
        return connection.getresponse()

    def json(self, path):
        return json.load(self.request(path))

    def events(self):
        for line in self.request("/api/events"):
            if line.startswith(b"data: "):
                yield json.loads(line[6:])

    def silent_client(self, sends=b""):
        """A connection that never reads."""
        client = self._resources.enter_context(socket.socket())
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        client.settimeout(WAIT_S)
        client.connect(("127.0.0.1", self.port))
        client.sendall(sends)
        return client


@contextmanager
def _running_loop():
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield loop
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@pytest.fixture
def serve(monkeypatch):
    """`serve(keys)` starts a page on a free loopback port, with further keys for [web]."""
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)
    monkeypatch.setattr("rxd.web.feed.UPDATE_S", 0.01)
    with ExitStack() as resources:

        def start(keys="", port=0):
            outputs = resources.enter_context(open_outputs("[decode]\n"))
            return Site(f'[web]\nlisten = "127.0.0.1:{port}"\n{keys}\n', outputs, resources)

        yield start
