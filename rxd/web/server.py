"""Opens and closes the page's socket, and bounds the connections to it."""

import asyncio
import logging
import os
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

import structlog
from aiohttp import web
from aiohttp.http import HttpProcessingError

from rxd.channel import Channel
from rxd.config.fields import Address
from rxd.config.web import WebConfig
from rxd.errors import InputError
from rxd.web.access import Access
from rxd.web.feed import Feed
from rxd.web.routes import make_application
from rxd.web.spectrum import Band

log = structlog.get_logger()

MAX_OTHER_CONNECTIONS = 64  # besides the viewers' streams. A browser loads the page over six
_IDLE_S = 30.0
_SHUTDOWN_S = 0.1
_ANY_ADDRESS = {"0.0.0.0": "127.0.0.1", "::": "::1"}  # a browser cannot open the first of each pair


def _is_own_fault(record: logging.LogRecord) -> bool:
    """Malformed requests are not logged: anyone could flood the log, and their lines may hold the token."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | ConnectionError))


_server_log = logging.getLogger("aiohttp.server")
_server_log.addFilter(_is_own_fault)


@dataclass(frozen=True, slots=True)
class Page:
    output: Feed
    url: str


class _Connections:
    """The oldest connection that is not a viewer's makes way, so that idle ones can lock nobody out."""

    def __init__(self, server: web.Server, feed: Feed) -> None:
        self._server = server
        self._feed = feed

    def accept(self) -> asyncio.Protocol:
        # A timer runs after the calls that are already due, by when the server lists the new connection.
        asyncio.get_running_loop().call_later(0, self._trim)
        return self._server()

    def abort_all(self) -> None:
        for transport in self._open():
            transport.abort()

    def _open(self) -> list[asyncio.Transport]:
        transports = (handler.transport for handler in self._server.connections)
        return [transport for transport in transports if transport and not transport.is_closing()]

    def _trim(self) -> None:
        watching = self._feed.viewers.transports()
        others = [transport for transport in self._open() if transport not in watching]
        for transport in others[:-MAX_OTHER_CONNECTIONS]:
            transport.abort()


async def _listen(address: Address, connections: _Connections) -> asyncio.Server:
    try:
        return await asyncio.get_running_loop().create_server(connections.accept, address.host, address.port)
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else error
        raise InputError(f"web.listen or --web: cannot listen on {address}: {cause}") from None


@asynccontextmanager
async def serve_page(
    config: WebConfig, channels: Sequence[Channel], band: Callable[[], Band | None]
) -> AsyncIterator[Page]:
    """Serve the page on the running loop. `band` gives the current pipeline. Raises `InputError`."""
    access, feed = Access(config), Feed(channels, band, config.max_clients)
    runner = web.AppRunner(
        make_application(feed, access),
        access_log=None,
        logger=_server_log,
        handler_cancellation=True,  # a viewer that has left frees its place at once
        keepalive_timeout=_IDLE_S,
        shutdown_timeout=_SHUTDOWN_S,
    )
    async with AsyncExitStack() as resources:
        await runner.setup()
        resources.push_async_callback(runner.cleanup)
        assert runner.server is not None
        connections = _Connections(runner.server, feed)
        resources.callback(connections.abort_all)
        listener = await _listen(config.listen, connections)
        resources.callback(listener.close)
        resources.callback(asyncio.create_task(feed.run()).cancel)
        host, port = listener.sockets[0].getsockname()[:2]
        url = f"http://{Address(_ANY_ADDRESS.get(host, host), port)}/"
        log.info("serving the page", url=url, listen=str(Address(host, port)), guarded=access.needs_token)
        yield Page(feed, url)
