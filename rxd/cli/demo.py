"""Try the receiver with no radio.

Simulated transmitters send PSK-CSS and LoRa frames, some of them under the noise. The real daemon decodes
them, and a ZeroMQ subscriber on a free loopback port prints what it publishes. Exits 1 if a frame is missing.

With --web they fill a wider band until Ctrl-C, and the live page shows it.
"""

import argparse
import asyncio
import json
import signal
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial

import numpy as np
import zmq
import zmq.asyncio

from rxd.channel import WaveformName
from rxd.cli import flags
from rxd.cli.tables import PacketTable
from rxd.config import Config
from rxd.logs import note
from rxd.outputs import Message, Outputs
from rxd.service.daemon import Daemon
from rxd.service.pipeline import load_receiver
from rxd.service.supervisor import Input
from rxd.sources.simulated import Emission, SimulatedSource, frame_for

RATE_HZ = 1e6
CENTER_HZ = 868e6
FREQUENCIES_HZ = (868.1e6, 868.3e6)


@dataclass(frozen=True, slots=True)
class Frame:
    start_s: float
    channel_index: int
    waveform: WaveformName
    sf: int
    snr_db: float
    crystal_ppm: float
    payload: bytes


SCRIPT = (
    Frame(0.2, 0, "psk-css", 7, 10, 0, b"hello, PSK-CSS"),
    Frame(0.4, 1, "lora", 7, 10, 3, b"hello, LoRa"),
    Frame(0.6, 0, "psk-css", 8, 0, -18, b"a cheap crystal"),
    Frame(0.9, 0, "psk-css", 9, -5, 6, b"two channels"),
    Frame(0.95, 1, "lora", 9, -5, -11, b"at the same time"),
    Frame(1.4, 1, "lora", 10, -12, 15, b"under the noise"),
    Frame(1.9, 0, "psk-css", 12, -17, -8, b"far under it"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one packet message a line, not a table")
    flags.add_web_flag(parser)
    parser.set_defaults(log_level="warning")


def _transmitters(config: Config) -> SimulatedSource:
    emissions = []
    for frame in SCRIPT:
        channel = config.channels()[frame.channel_index]
        transmission = frame_for(channel, frame.waveform, frame.sf, frame.payload)
        emissions.append(Emission(frame.start_s, channel, transmission, frame.snr_db, frame.crystal_ppm))
    duration_s = max(emission.stop_s for emission in emissions) + 0.2
    rng = np.random.default_rng(1)
    return SimulatedSource(emissions, RATE_HZ, CENTER_HZ, rng, noise_power=0.005, duration_s=duration_s)


async def _listen(
    subscriber: zmq.asyncio.Socket, on_packet: Callable[[Message], None], on_start: Callable[[], None]
) -> None:
    while True:
        topic, body = await subscriber.recv_multipart()
        message = json.loads(body)
        if topic == b"packet":
            on_packet(message)
        elif topic == b"status" and message["source_state"] in ("ended", "stopped"):
            return
        elif topic == b"status" and message["seq"] == 0:
            on_start()


async def _receive(
    daemon: Daemon,
    outputs: Outputs,
    on_packet: Callable[[Message], None],
    on_start: Callable[[], None] = lambda: None,
) -> None:
    with zmq.asyncio.Context() as context, context.socket(zmq.SUB) as subscriber:
        subscriber.linger = 0
        subscriber.subscribe(b"")
        subscriber.connect(outputs.endpoint or "")
        await asyncio.to_thread(outputs.wait_for_subscriber)
        listening = asyncio.create_task(_listen(subscriber, on_packet, on_start))
        listening.add_done_callback(lambda _: daemon.stop())
        await daemon.run()  # an error here, such as a port in use, ends the listener with the loop
        await listening


def _printer(args: argparse.Namespace) -> Callable[[Message], None]:
    return (lambda message: print(json.dumps(message), flush=True)) if args.json else PacketTable().add


def _run_with_page(args: argparse.Namespace) -> int:
    from rxd.cli.demo_band import band_config, band_source

    config = flags.with_web_flag(band_config(), args)
    load_receiver(partial(print, file=sys.stderr), config.channels())
    with Outputs(config, publish=True, lossless=False) as outputs:
        # Played like a recording, so that a slow machine shows a slower band and not lost samples.
        played = Input(band_source(config), waits=True, live=False, start_time=datetime.now(UTC))
        daemon = Daemon(config, played, outputs)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: daemon.stop())

        def announce() -> None:
            print(f"The page is at {daemon.page_url} until Ctrl-C.\n", file=sys.stderr, flush=True)

        asyncio.run(_receive(daemon, outputs, _printer(args), on_start=announce))
    return 0


def run(args: argparse.Namespace) -> int:
    if args.web is not None:
        return _run_with_page(args)
    config = Config.model_validate(
        {
            "source": {"kind": "simulated", "sample_rate_hz": RATE_HZ, "center_hz": CENTER_HZ},
            "channel": [{"frequency_hz": hz, "waveform": ["psk-css", "lora"]} for hz in FREQUENCIES_HZ],
            "publish": {"endpoint": "tcp://127.0.0.1:0"},
        }
    )
    show, heard = _printer(args), Counter[bytes]()

    def on_packet(message: Message) -> None:
        heard[bytes.fromhex(message["payload"])] += 1
        show(message)

    load_receiver(partial(print, file=sys.stderr), config.channels())
    with Outputs(config, publish=True, lossless=False) as outputs:
        if not args.json:
            print(
                f"Sending {len(SCRIPT)} frames through the receiver to a subscriber on {outputs.endpoint}\n"
            )
        # The transmitters wait for the receiver, so that a slow machine loses nothing.
        daemon = Daemon(config, Input(_transmitters(config), waits=True), outputs)
        asyncio.run(_receive(daemon, outputs, on_packet))

    sent = Counter(frame.payload for frame in SCRIPT)
    for problem, payloads in (("missing", sent - heard), ("unexpected", heard - sent)):
        for payload in payloads:
            note(f"{problem} frame: {payload!r}", warning=True)
    if not args.json:
        print(f"\nReceived {(sent & heard).total()} of {sent.total()} frames.")
    return 0 if heard == sent else 1
