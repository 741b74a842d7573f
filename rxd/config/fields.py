"""The base of every config section, and the field types that sections share."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from rxd.errors import InputError
from rxd.units import parse_bytes, parse_hz


def fold_case(value: Any) -> Any:
    """Text, or each text in a list, in lower case and without surrounding space."""
    if isinstance(value, list | tuple):
        return [item.strip().lower() if isinstance(item, str) else item for item in value]
    return value.strip().lower() if isinstance(value, str) else value


def leaves(annotation: Any) -> Iterator[Any]:
    """The plain types and literal values that a union, list or annotated type is built from."""
    arguments = get_args(annotation)
    if get_origin(annotation) is Literal:
        yield from arguments
    elif arguments:
        for argument in arguments[:1] if get_origin(annotation) is Annotated else arguments:
            yield from leaves(argument)
    else:
        yield annotation


def _respell(value: Any, choices: dict[str, str]) -> Any:
    if isinstance(value, list):
        return [_respell(item, choices) for item in value]
    return choices.get(fold_case(value), value) if isinstance(value, str) else value


class Section(BaseModel):
    """A table of the config: frozen, with no unknown keys. `Literal` choices match in any letter case."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _as_typed(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        tidy = dict(table)
        for key in tidy.keys() & cls.model_fields.keys():
            allowed = list(leaves(cls.model_fields[key].annotation))
            # pydantic would take `true` for the number 1.
            if isinstance(tidy[key], bool) and bool not in allowed and (int in allowed or float in allowed):
                tidy[key] = str(tidy[key]).lower()
            tidy[key] = _respell(tidy[key], {c.lower(): c for c in allowed if isinstance(c, str)})
        return tidy


def _with_unit(parse: Callable[[str], float]) -> BeforeValidator:
    return BeforeValidator(lambda value: parse(value) if isinstance(value, str) else value)


def _whole(value: Any) -> Any:
    if isinstance(value, bool):
        raise InputError(f"expected a whole number, not {str(value).lower()}")
    if isinstance(value, str) and value.strip().lower().startswith("0x"):
        try:
            return int(value, 16)
        except ValueError:
            return value
    return int(value) if isinstance(value, float) and math.isfinite(value) and value.is_integer() else value


@dataclass(frozen=True, slots=True)
class Address:
    """A host and a port. An IPv6 host is held without its brackets."""

    host: str
    port: int

    @classmethod
    def parse(cls, value: Any, default_port: int | None = None) -> "Address":
        """From `host:port` or `[::1]:port`. A port alone is on loopback. A host alone has `default_port`."""
        if isinstance(value, cls):
            return value
        text = str(value).strip()
        has_port = text.isdigit() or ":" in text.rpartition("]")[2]
        if default_port and isinstance(value, str) and not has_port:
            text += f":{default_port}"
        host, colon, port = text.rpartition(":")
        if host.startswith("[") and host.endswith("]"):
            host = host[1:-1]
        elif ":" in host:
            raise InputError(f"{value!r} is not host:port; leave out any scheme, and put IPv6 in brackets")
        valid_host = (
            len(host) < 256 and host.isprintable() and not set(host) & set(" /[]") and bool(host or not colon)
        )
        if not (valid_host and port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 2**16):
            raise InputError(f'{value!r} is not host:port, such as "127.0.0.1:{default_port or 5556}"')
        return cls(host or "127.0.0.1", int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def usual_port(port: int) -> BeforeValidator:
    """For a `HostPort` that may be a host alone: `Annotated[HostPort, usual_port(1700)]`."""
    return BeforeValidator(lambda value: Address.parse(value, port))


def listed(value: Any) -> Any:
    """One text stands for a list of one."""
    return [value] if isinstance(value, str) else value


def _path_text(value: Any) -> Any:
    if isinstance(value, str) and (not value.strip() or "\0" in value):
        raise InputError(f"{value!r} is not a file name")
    return value


def _expand_home(path: Path) -> Path:
    try:
        return path.expanduser()
    except RuntimeError:
        raise InputError(f"there is no home folder for {path.parts[0]!r}") from None


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    """Prefer the config's own folder, where the file (or the SigMF pair with that stem) lies there."""
    folder: Path | None = (info.context or {}).get("folder")
    if folder is None or str(path) == "-":
        return path
    beside = folder / path
    try:
        return beside if beside.exists() or Path(f"{beside}.sigmf-meta").exists() else path
    except OSError:
        return path


# For text that is not a `Literal`, or a model that is not a `Section`: `Annotated[str, AnyCase]`.
AnyCase = BeforeValidator(fold_case)

Hertz = Annotated[float, _with_unit(parse_hz)]  # 868_100_000, 868.1e6 or "868.1 MHz"
Bytes = Annotated[int, _with_unit(parse_bytes), Field(ge=0)]  # 100_000_000 or "100 MB"
Whole = Annotated[int, BeforeValidator(_whole)]  # 18, 18.0, "18" or "0x12"
HostPort = Annotated[Address, PlainValidator(Address.parse), PlainSerializer(str)]

# `~` is expanded; a relative path starts at the working directory.
ConfigPath = Annotated[Path, BeforeValidator(_path_text), AfterValidator(_expand_home)]
# A file that rxd reads: a relative path is looked for beside the config first.
InputPath = Annotated[ConfigPath, AfterValidator(_beside_config)]
