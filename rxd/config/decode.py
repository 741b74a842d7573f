"""`[decode]`: which networks' payloads to read, and with which keys.

No error raised here repeats a value, since any of them may be a key typed in the wrong place.
"""

import base64
import binascii
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, SecretBytes, ValidationError, model_validator

from rxd.config.fields import InputPath, Section, Whole, fold_case
from rxd.config.problems import describe
from rxd.errors import InputError

Network = Literal["meshtastic", "meshcore", "lorawan", "aprs"]
NETWORKS: tuple[Network, ...] = get_args(Network)

# A packet may be tried with every channel's key, so their number bounds the time that one packet takes.
MAX_MESH_CHANNELS = 64
MAX_DEVICES = 1024
MAX_KEYS_FILE_BYTES = 1 << 20

_AES_BYTES = 16
_LONGEST_PSK_BYTES = 32
_SHORTEST_KEY_LETTERS = 22  # 16 bytes in base64
_PSK_WORDS = {"default": b"\x01", "none": b"\x00"}  # as Meshtastic's command line spells these two


def _from_hex(value: Any) -> bytes | None:
    """Hex as consoles show it: bare, in groups, or as a C array."""
    if not isinstance(value, str):
        return None
    try:
        return bytes.fromhex(re.sub(r"0[xX]|[\s:,{}-]", "", value))
    except ValueError:
        return None


def _from_base64(value: Any) -> bytes | None:
    """Either alphabet, with or without its padding."""
    if not isinstance(value, str) or not value.isascii():
        return None
    digits = value.strip().removeprefix("base64:").rstrip("=")
    try:
        return base64.b64decode(digits + "=" * (-len(digits) % 4), altchars=b"-_", validate=True)
    except binascii.Error:
        return None


def _psk(value: Any) -> bytes:
    if isinstance(value, str) and fold_case(value) in _PSK_WORDS:
        return _PSK_WORDS[fold_case(value)]
    # A whole key in hex is valid base64 too, but no key that the app makes looks like one.
    key = _from_hex(value)
    if key is None or len(key) not in (_AES_BYTES, _LONGEST_PSK_BYTES):
        key = _from_base64(value)
    if key is None or len(key) > _LONGEST_PSK_BYTES:
        raise InputError('must be a key of up to 32 bytes in base64, as the app shows it, such as "AQ=="')
    return key


def _aes_key(value: Any) -> bytes:
    for key in (_from_hex(value), _from_base64(value) if str(value).rstrip().endswith("==") else None):
        if key is not None and len(key) == _AES_BYTES:
            return key
    raise InputError("must be a key of 32 hex digits, in quotes")


def _identifier(size_bytes: int) -> BeforeValidator:
    def parse(value: Any) -> str:
        identifier = _from_hex(value)
        if identifier is None or len(identifier) != size_bytes:
            raise InputError(f"must be {2 * size_bytes} hex digits in quotes, the most significant first")
        return identifier.hex()

    return BeforeValidator(parse)


def _tables(limit: int) -> BeforeValidator:
    """One table stands for a list of one."""

    def parse(value: Any) -> Any:
        tables = value if isinstance(value, list | tuple) else [value]
        if len(tables) > limit:
            raise InputError(f"{len(tables)} entries are more than the limit of {limit}")
        if not all(isinstance(table, dict | Section) for table in tables):
            raise InputError("must be a list of tables, each in { }")
        return tables

    return BeforeValidator(parse)


def network_names(value: Any) -> tuple[Network, ...]:
    """The networks in a list, or in a text with commas. `all` and `none` are understood."""
    words = fold_case(value.split(",") if isinstance(value, str) else value)
    if not isinstance(words, list) or not all(word in (*NETWORKS, "all", "none") for word in words):
        is_path = isinstance(value, str) and re.search(r"[./]", value)
        hint = "; a file or an endpoint goes before --decode" if is_path else ""
        raise InputError(f"must be any of {', '.join(NETWORKS)}, or all, or none{hint}")
    return tuple(name for name in NETWORKS if name in words or "all" in words)


AesKey = Annotated[SecretBytes, BeforeValidator(_aes_key)]
ChannelName = Annotated[str, Field(max_length=64)]


class _KeyTable(Section):
    @model_validator(mode="before")
    @classmethod
    def _no_key_as_a_name(cls, table: Any) -> Any:
        """The usual error for an unknown name would repeat it."""
        if isinstance(table, dict) and any(len(name) >= _SHORTEST_KEY_LETTERS for name in table):
            raise InputError(f"unknown key; the keys here are {', '.join(cls.model_fields)}")
        return table


class MeshtasticChannel(_KeyTable):
    name: ChannelName = ""  # empty for a channel that goes by its preset's name
    psk: Annotated[SecretBytes, BeforeValidator(_psk)] = SecretBytes(_PSK_WORDS["default"])


class MeshcoreChannel(_KeyTable):
    name: ChannelName
    key: AesKey | None = None

    @model_validator(mode="after")
    def _has_a_key(self) -> Self:
        if self.key is None and not self.name.startswith("#") and self.name.lower() != "public":
            raise InputError("a channel needs its key, unless its name starts with #")
        return self


class LorawanDevice(_KeyTable):
    """A device's session, its root key, or both."""

    dev_addr: Annotated[str, _identifier(4)] | None = None
    nwk_s_key: AesKey | None = None
    app_s_key: AesKey | None = None
    last_fcnt: Annotated[Whole, Field(ge=0, lt=2**32)] = 0
    dev_eui: Annotated[str, _identifier(8)] | None = None
    app_key: AesKey | None = None

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        has_session = self.dev_addr is not None and self.nwk_s_key is not None
        if not has_session and (self.dev_addr or self.nwk_s_key or self.app_s_key):
            raise InputError("a session needs both dev_addr and nwk_s_key")
        if (self.app_key and not self.dev_eui) or not (has_session or self.app_key):
            raise InputError("a device needs dev_eui with app_key, or dev_addr with nwk_s_key")
        return self


class Keys(_KeyTable):
    """The lists that may stand in `[decode]` or in its `keys_file`."""

    meshtastic: Annotated[tuple[MeshtasticChannel, ...], _tables(MAX_MESH_CHANNELS)] = ()
    meshcore: Annotated[tuple[MeshcoreChannel, ...], _tables(MAX_MESH_CHANNELS)] = ()
    lorawan: Annotated[tuple[LorawanDevice, ...], _tables(MAX_DEVICES)] = ()


class DecodeConfig(Keys):
    protocols: Annotated[tuple[Network, ...], BeforeValidator(network_names)] = NETWORKS
    keys_file: InputPath | None = None

    def load_keys(self) -> Keys:
        """This table's keys, then those of its file, which is read now. Raises `InputError`."""
        filed = _read_keys(self.keys_file) if self.keys_file else Keys()
        return Keys.model_construct(
            meshtastic=self.meshtastic + filed.meshtastic,
            meshcore=self.meshcore + filed.meshcore,
            lorawan=self.lorawan + filed.lorawan,
        )


def networks_to_read(section: DecodeConfig | None, planned: Iterable[Network]) -> tuple[Network, ...]:
    """The networks that `[decode]` names and those of the plans. An empty `protocols` turns all off."""
    if section and not section.protocols:
        return ()
    wanted = {*planned, *(section.protocols if section else ())}
    return tuple(name for name in NETWORKS if name in wanted)


def with_flags(
    section: DecodeConfig | None, networks: tuple[Network, ...] | None, keys_file: str | None
) -> DecodeConfig | None:
    """`section`, with what `--decode` and `--keys` gave in place of its own settings."""
    flags = {"protocols": networks, "keys_file": Path(keys_file) if keys_file else None}
    given = {key: value for key, value in flags.items() if value is not None}
    return (section or DecodeConfig()).model_copy(update=given) if given else section


def _read_keys(path: Path) -> Keys:
    from rxd.config.loading import parse_toml  # it imports this module in its turn

    try:
        with path.open("rb") as file:
            data = file.read(MAX_KEYS_FILE_BYTES + 1)
    except OSError as error:
        # Someone may have given the key itself where its file was meant.
        name = f" {path}" if path.suffix or path.exists() else ""
        raise InputError(f"cannot read the keys file{name}: {error.strerror}") from None
    if len(data) > MAX_KEYS_FILE_BYTES:
        raise InputError(f"{path}: the keys file is larger than the limit of {MAX_KEYS_FILE_BYTES >> 20} MiB")
    try:
        document = parse_toml(data)
    except InputError as error:
        place = re.match(r"line \d+", str(error))
        raise InputError(f"{path}: {place[0] if place else 'the keys file'} is not valid TOML") from None
    # The lists may keep the heading that they had in the config.
    document = document if set(document) == {"decode"} else {"decode": document}
    try:
        return _KeysFile.model_validate(document).decode
    except ValidationError as error:
        raise InputError(f"{path}: {describe(error, _KeysFile, document)}") from None


class _KeysFile(Section):
    decode: Keys
