"""`[web]`: the live page."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, model_validator

from rxd.config.fields import Address, HostPort, InputPath, Section, Whole, listed, usual_port
from rxd.errors import InputError

DEFAULT_LISTEN = Address("127.0.0.1", 8556)
MAX_CLIENTS = 64


def _host_name(text: str) -> str:
    name = text.strip().lower().removesuffix(".")
    if not re.fullmatch(r"[a-z0-9_.-]{1,253}", name):
        raise InputError(f'{text[:64]!r} is not a host name such as "gateway.lan": give no scheme or port')
    return name


HostNames = Annotated[tuple[Annotated[str, AfterValidator(_host_name)], ...], BeforeValidator(listed)]


class WebConfig(Section):
    listen: Annotated[HostPort, usual_port(DEFAULT_LISTEN.port)] = DEFAULT_LISTEN
    token: SecretStr | None = None  # a token is needed to listen beyond loopback
    token_file: InputPath | None = None
    allowed_hosts: HostNames = ()  # further names under which browsers reach the page
    max_clients: Annotated[Whole, Field(ge=1, le=MAX_CLIENTS)] = 16  # pages that are open at once

    @model_validator(mode="after")
    def _one_token(self) -> Self:
        if self.token is not None and self.token_file:
            raise InputError("give token or token_file, not both")
        return self
