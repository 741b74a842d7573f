"""Receive from the config's source and publish, until SIGTERM or SIGINT.

A file is played in real time. At its end the daemon keeps running, with the source state "ended".
"""

import argparse
import asyncio
import os
import signal
from contextlib import ExitStack

import structlog

from rxd.config import load_config
from rxd.errors import InputError
from rxd.outputs import Outputs
from rxd.service.daemon import Daemon
from rxd.service.inputs import open_input

log = structlog.get_logger()

_EXIT_DEADLINE_S = 4.5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--config", required=True, metavar="FILE")
    parser.add_argument("--plan", metavar="NAME", help="a ready-made channel plan, in place of the config's")
    parser.add_argument(
        "--pcap", metavar="FILE", help="write LoRa packets for Wireshark; - is standard output"
    )


def _stop_on_signals(daemon: Daemon) -> None:
    def stop(*_: object) -> None:
        daemon.stop()
        # The last resort, for a disk or a peer that holds up the shutdown itself.
        if not signal.getitimer(signal.ITIMER_REAL)[0]:
            signal.signal(signal.SIGALRM, lambda *_: os._exit(0))
            signal.setitimer(signal.ITIMER_REAL, _EXIT_DEADLINE_S)

    signal.signal(signal.SIGTERM, stop)
    signal.signal(signal.SIGINT, stop)


def run(args: argparse.Namespace) -> int:
    config = load_config(args.config, plan=args.plan)
    if args.pcap:
        config = config.with_pcap(args.pcap)
    with ExitStack() as resources:
        input_ = open_input(config, resources)
        # Bound before the receiver loads, so that a subscriber has joined by the first packet.
        with Outputs(config, publish=True, lossless=False) as outputs:
            log.info("starting", endpoint=outputs.endpoint, channels=len(config.channels()))
            daemon = Daemon(config, input_, outputs)
            _stop_on_signals(daemon)
            status = _serve(daemon)
        # Python's own exit would put back the default signal handlers, and can hang or crash under a thread
        # that is still in a driver or the compiler. Everything that holds data is closed by now.
        os._exit(status)


def _serve(daemon: Daemon) -> int:
    try:
        asyncio.run(daemon.run())
    except InputError:
        raise
    except Exception:
        log.exception("the receiver has failed")
        return 1
    return 0
