"""Subscribe to a running receiver and print what it hears.

On a terminal the radio's state stays below the table. Waits for the receiver, and follows it through
restarts, until Ctrl-C or --count.
"""

import argparse
import contextlib
import json
import signal
import sys
import time
from pathlib import Path

import structlog
from rich.console import Console
from rich.live import Live
from rich.text import Text

from rxd.cli import flags
from rxd.cli.tables import PacketTable, encodable, escape_text, format_number
from rxd.config.decode import with_flags
from rxd.config.outputs import DEFAULT_ENDPOINT, parse_curve_key, parse_endpoint
from rxd.errors import InputError
from rxd.logs import Throttle
from rxd.outputs.keys import read_key
from rxd.outputs.messages import Message
from rxd.outputs.subscriber import Subscriber
from rxd.payloads import PayloadReader

log = structlog.get_logger()

SILENCE_S = 4.0  # status comes every second
REFRESH_S = 0.25


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("endpoint", metavar="ENDPOINT", nargs="?", default=DEFAULT_ENDPOINT, help="(default: %(default)s)")
    add("--json", action="store_true", help="print one packet message a line")
    add("--telemetry", action="store_true", help="add telemetry lines, or to the table the failed bursts")
    add("--status", action="store_true", help="add each status message")
    add("--count", type=int, metavar="N", help="exit after N packets")
    flags.add_decode_flags(parser)
    add = parser.add_argument_group("for a receiver with [publish.curve]").add_argument
    add("--server-key", metavar="FILE", help="the receiver's .key file, or its public key itself")
    add("--secret-key", metavar="FILE", type=Path, help="this subscriber's .key_secret file")


def run(args: argparse.Namespace) -> int:
    if args.count is not None and args.count < 1:
        raise InputError(f"--count must be 1 or more, not {args.count}")
    # The config's way to say "every interface" is not an address to connect to.
    endpoint = parse_endpoint(args.endpoint).replace("tcp://*:", "tcp://127.0.0.1:")
    topics = ["packet", "status", *(["telemetry"] if args.telemetry else [])]
    curve = _curve_keys(args)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
        subscriber = stack.enter_context(contextlib.closing(Subscriber(endpoint, topics, curve)))
        console = Console()
        live = None
        if sys.stdout.isatty() and not console.is_dumb_terminal and not args.json:
            live = stack.enter_context(Live(console=console, auto_refresh=False))
        _follow(subscriber, _Display(endpoint, args, live), args)
    return 0


def _curve_keys(args: argparse.Namespace) -> tuple[bytes, bytes] | None:
    if (args.server_key is None) != (args.secret_key is None):
        raise InputError("--server-key and --secret-key go together")
    if args.server_key is None:
        return None
    secret = read_key(args.secret_key, "secret")
    with contextlib.suppress(InputError, OSError):
        if not args.server_key.endswith(".key") and not Path(args.server_key).exists():
            return parse_curve_key(args.server_key).encode(), secret
    return read_key(Path(args.server_key), "public"), secret


def _follow(subscriber: Subscriber, display: "_Display", args: argparse.Namespace) -> None:
    # With --telemetry, the last packet's telemetry is still to come.
    while display.packets != args.count or (args.telemetry and display.awaits_telemetry):
        message = subscriber.receive(REFRESH_S)
        if subscriber.refused:
            raise InputError("the receiver refused this key: add it to allowed_keys in its [publish.curve]")
        if display.packets == args.count and (not message or message["topic"] == "packet"):
            break
        if message:
            display.show(message)
        display.refresh(subscriber)
    display.refresh(subscriber, last=True)


def status_line(status: Message) -> str:
    """The radio's state, from a `status` message."""
    parts = [f"radio {status.get('source_state', 'unknown')}"]
    if status.get("source_error"):
        parts.append(str(status["source_error"]))
    if status.get("noise_floor_dbfs") is not None:
        parts.append(f"noise {format_number(status['noise_floor_dbfs'], '.1f')} dBFS")
    if status.get("load") is not None:
        parts.append(f"load {format_number(status['load'], '.0%')}")
    parts += [
        f"{format_number(status[key], ',.0f')} {key.replace('_', ' ')}"
        for key in ("samples_dropped", "overflows", "reconnects")
        if status.get(key)
    ]
    return escape_text(", ".join([*parts, *_warnings(status)]))


def _warnings(status: Message) -> list[str]:
    """The standing warnings, with each failed output by name."""
    warnings, outputs = status.get("warnings"), status.get("outputs")
    words = [str(name).replace("_", " ") for name in warnings] if isinstance(warnings, list) else []
    failed = [
        f"output {name}: {counters['error']}"
        for name, counters in (outputs.items() if isinstance(outputs, dict) else ())
        if isinstance(counters, dict) and counters.get("error")
    ]
    return [word for word in words if not (failed and word == "output failed")] + failed


class _Display:
    """Results on standard output. The state goes in a live line below them, or else to the log."""

    def __init__(self, endpoint: str, args: argparse.Namespace, live: Live | None) -> None:
        self.packets = 0
        self.awaits_telemetry = False
        self._endpoint = endpoint
        self._args = args
        self._live = live
        self._table = PacketTable()
        decode = with_flags(None, args.decode, args.keys)
        self._payloads = PayloadReader(decode.protocols if decode else (), decode)
        self._status: Message = {}
        self._heard_at: float | None = None
        self._logged: tuple[object, ...] = ()
        self._losses = (0, 0)
        self._redraw = Throttle(REFRESH_S)
        self._loss_warning = Throttle(5)

    def show(self, message: Message) -> None:
        self._heard_at = time.monotonic()
        topic = message["topic"]
        if topic == "status":
            self._status = message
            if not self._args.status:
                return
        else:
            self._payloads.annotate(message)
            self.packets += topic == "packet"
            self.awaits_telemetry = topic == "packet"
        if self._args.json:
            # json writes ASCII alone, so no control character can reach a terminal.
            print(json.dumps(message, separators=(",", ":")), flush=True)
        elif topic == "status":
            print(status_line(message), flush=True)
        elif topic == "packet" or message.get("outcome") != "decoded":
            self._table.add(message)

    def refresh(self, subscriber: Subscriber, last: bool = False) -> None:
        trouble = self._trouble(subscriber)
        losses = (subscriber.missed, subscriber.malformed)
        if self._live:
            if self._redraw.ready() or last:
                counts = zip((self.packets, *losses), ("received", "missed", "malformed"), strict=True)
                parts = [trouble or status_line(self._status), *(f"{n} {what}" for n, what in counts if n)]
                streaming = self._status.get("source_state") == "streaming"
                well = streaming and not trouble and not _warnings(self._status)
                line = encodable(" | ".join(parts), self._live.console.encoding)
                self._live.update(Text(line, style="green" if well else "yellow"), refresh=True)
            return
        if (state := (trouble, self._status.get("source_state"), _warnings(self._status))) != self._logged:
            self._logged = state
            if trouble or self._status:
                tell = log.warning if _warnings(self._status) else log.info
                tell(trouble or status_line(self._status))
        if losses != self._losses and (self._loss_warning.ready() or last):
            self._losses = losses
            log.warning("messages were lost", missed=subscriber.missed, malformed=subscriber.malformed)

    def _trouble(self, subscriber: Subscriber) -> str | None:
        if subscriber.handshake_failed:
            return f"no handshake with {self._endpoint}: match --server-key to the receiver's [publish.curve]"
        if self._heard_at is None:
            return f"waiting for rxd on {self._endpoint}"
        if time.monotonic() - self._heard_at > SILENCE_S:
            return f"no word from rxd on {self._endpoint}; has it stopped?"
        return None
