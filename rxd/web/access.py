"""Who may see the page: the token, and the names under which it may be asked for."""

import hashlib
import hmac
import ipaddress
import os
import re
import socket

from rxd.config.web import WebConfig
from rxd.errors import InputError
from rxd.outputs.keys import read_secret_text

TOKEN_VARIABLE = "RXD_WEB_TOKEN"
_TOKEN = re.compile(r"[!-~]{12,256}")  # shorter ones can be guessed, since attempts are not limited
_MAKE_ONE = "`openssl rand -hex 16` makes one"
_HOST_HEADER = re.compile(r"(?:\[(?P<ipv6>[0-9a-f:.]+)\]|(?P<name>[a-z0-9_.-]+?)\.?)(?::[0-9]{1,5})?")


def _ip_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    address = _ip_address(host)
    return address.is_loopback if address else host.lower() == "localhost"


def read_token(config: WebConfig) -> str | None:
    """The token, if there is one. Raises `InputError` if it is unfit, or the address needs one."""
    if config.token is not None:
        token, origin = config.token.get_secret_value(), "web.token"
    elif config.token_file:
        token, origin = read_secret_text(config.token_file, "token file"), str(config.token_file)
    elif os.environ.get(TOKEN_VARIABLE):
        token, origin = os.environ[TOKEN_VARIABLE], TOKEN_VARIABLE
    elif is_loopback(config.listen.host):
        return None
    else:
        raise InputError(
            f"the page needs a token to listen on {config.listen}, which other hosts can reach: "
            f"set {TOKEN_VARIABLE}, or token_file or token under [web]; {_MAKE_ONE}"
        )
    if not _TOKEN.fullmatch(token.strip()):
        raise InputError(f"the token in {origin} must be 12 to 256 ASCII characters, no spaces; {_MAKE_ONE}")
    return token.strip()


def _same(offered: str, secret: str) -> bool:
    return offered.isascii() and hmac.compare_digest(offered, secret)


class Access:
    def __init__(self, config: WebConfig) -> None:
        self._token = read_token(config)
        self._beyond_loopback = not is_loopback(config.listen.host)
        self._names = {config.listen.host.lower(), *config.allowed_hosts}
        if self._beyond_loopback:
            own = socket.gethostname().lower()
            self._names |= {own, f"{own.partition('.')[0]}.local"}

    @property
    def needs_token(self) -> bool:
        return self._token is not None

    @property
    def cookie(self) -> str:
        """What a browser keeps in place of the token. It stays valid across restarts."""
        return hashlib.sha256(f"rxd page {self._token}".encode()).hexdigest()

    def knows_host(self, header: str) -> bool:
        """Refusing other names stops a site that points its own name at this machine (DNS rebinding).

        A bare address cannot be rebound. The port is not compared, so that tunnels and containers work.
        """
        match = _HOST_HEADER.fullmatch(header.lower())
        if match is None:
            return False
        host = match["ipv6"] or match["name"]
        return is_loopback(host) or host in self._names or (self._beyond_loopback and bool(_ip_address(host)))

    def is_token(self, offered: str) -> bool:
        return self._token is not None and _same(offered.strip(), self._token)

    def admits(self, authorization: str, cookie: str) -> bool:
        scheme, _, offered = authorization.partition(" ")
        bearer = scheme.lower() == "bearer" and self.is_token(offered)
        return not self.needs_token or bearer or _same(cookie, self.cookie)
