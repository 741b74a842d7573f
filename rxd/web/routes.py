"""The page's routes, and the checks that every request passes first."""

import asyncio
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web

from rxd.outputs.messages import encode
from rxd.web.access import Access
from rxd.web.feed import Feed

_HEADERS = {
    # With no Trusted Types policy allowed, no script on the page can turn a string into markup.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'self'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Server": "rxd",
    "X-Content-Type-Options": "nosniff",
}
_CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_PUBLIC = {"/burst.css", "/page.css", "/icon.svg"}  # what the form that asks for the token needs
# Requests take turns this far apart. Answering holds the interpreter's lock, which the receiver needs too, so
# a program that polls without a pause would otherwise cost samples.
REQUEST_SPACING_S = 0.01
_COOKIE_S = 365 * 86_400
_SEND_BUFFER_BYTES = 1 << 15  # left to itself, the kernel would take minutes of events for a stalled viewer

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def _load_assets() -> dict[str, bytes]:
    """Every file is read once, so no request ever names a path on the disk."""
    found = [*files("rxd.web.static").iterdir(), files("rxd.diagnose.report") / "burst.css"]
    return {file.name: file.read_bytes() for file in found if PurePath(file.name).suffix in _CONTENT_TYPES}


def _json(value: object) -> web.Response:
    return web.Response(body=encode(value), content_type="application/json")  # type: ignore[arg-type]


def _cookie_name(request: web.Request) -> str:
    """Browsers share cookies between a host's ports, and each daemon has a port and a token of its own."""
    port = request.host.rpartition(":")[2]
    return f"rxd-{port}" if port.isdigit() else "rxd"


class _Routes:
    def __init__(self, feed: Feed, access: Access) -> None:
        self._feed = feed
        self._access = access
        self._assets = _load_assets()
        self._turn = asyncio.Lock()

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        async with self._turn:
            await asyncio.sleep(REQUEST_SPACING_S)
        access, headers = self._access, request.headers
        if not access.knows_host(headers.get("Host", "")):
            raise web.HTTPForbidden(text="Unknown host name. If it is yours, list it in web.allowed_hosts.\n")
        # Another site could not read the answer, but it could take up the viewers' places.
        if request.path.startswith("/api/") and headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"):
            raise web.HTTPForbidden(text="Other sites may not use this page.\n")
        if request.method not in ("GET", "HEAD"):
            raise web.HTTPMethodNotAllowed(request.method, ("GET", "HEAD"), text="The page is read-only.\n")
        has_token = access.is_token(request.query.get("token", ""))
        if has_token and request.path == "/":
            return self._signed_in(request)
        cookie = request.cookies.get(_cookie_name(request), "")
        if has_token or request.path in _PUBLIC or access.admits(headers.get("Authorization", ""), cookie):
            return await handler(request)
        refusal = self._file("token.html") if request.path == "/" else web.Response(text="Give the token.\n")
        refusal.set_status(web.HTTPUnauthorized.status_code)
        refusal.headers["WWW-Authenticate"] = 'Bearer realm="rxd"'
        return refusal

    def _signed_in(self, request: web.Request) -> web.Response:
        """The page, with the cookie that its own requests will carry. It takes the token out of its URL."""
        response = self._file("index.html")
        name, value = _cookie_name(request), self._access.cookie
        response.set_cookie(name, value, max_age=_COOKIE_S, httponly=True, samesite="Lax")
        return response

    def _file(self, name: str) -> web.Response:
        if name not in self._assets:
            raise web.HTTPNotFound
        kind = _CONTENT_TYPES[PurePath(name).suffix]
        return web.Response(body=self._assets[name], content_type=kind, charset="utf-8")

    async def asset(self, request: web.Request) -> web.Response:
        return self._file(request.match_info.get("name", "index.html"))

    async def packets(self, _: web.Request) -> web.Response:
        return _json([heard.packet for heard in self._feed.history.decoded])

    async def status(self, _: web.Request) -> web.Response:
        if self._feed.status is None:
            raise web.HTTPServiceUnavailable(text="There is no status yet.\n")
        return _json(self._feed.status)

    async def burst(self, request: web.Request) -> web.Response:
        if heard := self._feed.history.find(int(request.match_info["id"])):
            return _json(heard.section())
        raise web.HTTPNotFound(text="That burst is no longer kept.\n")

    async def events(self, request: web.Request) -> web.StreamResponse:
        viewers, transport = self._feed.viewers, request.transport
        if transport is None or not viewers.make_room():
            raise web.HTTPServiceUnavailable(text="Too many pages are open.\n", headers={"Retry-After": "5"})
        # The second header keeps a reverse proxy from holding events back.
        response = web.StreamResponse(
            headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        )
        with viewers.joined(transport) as viewer, suppress(OSError):
            connection = transport.get_extra_info("socket")
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
            event = self._feed.snapshot()
            await response.prepare(request)
            while True:
                await response.write(event)
                viewers.sent += 1
                event = await viewer.events.get()
        return response


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def make_application(feed: Feed, access: Access) -> web.Application:
    routes = _Routes(feed, access)
    application = web.Application(middlewares=[routes.guard])
    application.on_response_prepare.append(_add_headers)
    application.add_routes(
        [
            web.get("/", routes.asset),
            web.get("/{name}", routes.asset),
            web.get("/api/packets", routes.packets),
            web.get("/api/status", routes.status),
            web.get("/api/bursts/{id:[0-9]{1,18}}", routes.burst),
            web.get("/api/events", routes.events, allow_head=False),
        ]
    )
    return application
