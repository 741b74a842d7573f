"""Receive from a radio and publish, until SIGTERM or SIGINT.

Give a config, or name the radio and the channels:

  rxd run --device driver=rtlsdr --plan meshtastic-us-longfast

On a terminal the packets are printed too. `rxd check` with the same flags prints the config to keep.
A file is played in real time. At its end the daemon keeps running, with the source state "ended".
"""

import argparse
import asyncio
import os
import signal
import sys
from contextlib import ExitStack

import structlog

from rxd.cli import flags, settings
from rxd.cli.terminal import TerminalOutput
from rxd.errors import InputError
from rxd.outputs import Outputs
from rxd.service.daemon import Daemon
from rxd.service.inputs import open_input

log = structlog.get_logger()

_EXIT_DEADLINE_S = 4.5  # rxd promises to stop within five seconds of a signal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    settings.add_arguments(parser)
    flags.add_web_flag(parser)
    flags.add_output_flags(parser)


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
    settings.require_source(args)
    config = flags.with_web_flag(flags.with_output_flags(settings.config_from(args), args), args)
    settings.require_channels(args, config)
    with ExitStack() as resources:
        input_ = open_input(config, resources)
        # Bound before the receiver loads, so that a subscriber has joined by the first packet.
        with Outputs(config, publish=True, lossless=False) as outputs:
            if sys.stdout and sys.stdout.isatty():
                outputs.add(TerminalOutput())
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
