"""A stand-in rtl_tcp server on loopback."""

import contextlib
import select
import socket
import struct
import threading
import time

import numpy as np

COMMANDS = {1: "center_hz", 2: "rate_hz", 3: "manual", 4: "gain_tenths", 5: "ppm", 8: "agc", 14: "bias_tee"}
R820T, E4000 = 5, 1
BLOCK_SAMPLES = 32_768


class StandInRtlTcp:
    """A context manager that serves `air` to one client at a time. These may be changed as it runs:

    greeting    what a new client is sent first
    pace        the share of the samples that the link carries; the rest queue up
    pieces      the sizes, in turn, of the pieces in which the start of each block is sent
    silent      it sends no samples, and keeps the connection open
    """

    def __init__(self, air, tuner=R820T):
        self.air = air
        self.greeting = b"RTL0" + struct.pack(">II", tuner, 29)
        self.pace, self.pieces, self.silent = 1.0, (), False
        self.commands = []  # (name, value) pairs, from the latest client
        self.clients = 0
        self._bytes = np.clip(np.rint(air.samples.view(np.float32) * 128 + 127.5), 0, 255).astype(np.uint8)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._link = None
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self.source = {"kind": "rtl_tcp", "address": f"127.0.0.1:{self._listener.getsockname()[1]}"}

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self.hang_up()
        self._thread.join()
        self._listener.close()

    def hang_up(self):
        with contextlib.suppress(OSError, AttributeError):
            self._link.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                self._link, _ = self._listener.accept()
                self.commands = []
                self.clients += 1
                with self._link as link, contextlib.suppress(OSError):
                    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    link.sendall(self.greeting)
                    self._stream(link)

    def _stream(self, link):
        start, sent_s = self.air.position(), time.time()
        block_s = BLOCK_SAMPLES / self.air.sample_rate_hz
        while True:
            sent_s = max(
                sent_s + block_s / self.pace * (self.pace < 1), self.air.time_of(start + BLOCK_SAMPLES)
            )
            while select.select([link], [], [], block_s if self.silent else max(0, sent_s - time.time()))[0]:
                if len(command := link.recv(5, socket.MSG_WAITALL)) < 5:
                    return
                code, value = struct.unpack(">Bi", command)
                self.commands.append((COMMANDS[code], value))
            if self.silent:
                continue
            block = self._bytes.take(np.arange(2 * start, 2 * (start + BLOCK_SAMPLES)), mode="wrap").tobytes()
            for size in self.pieces:
                link.sendall(block[:size])
                block = block[size:]
                time.sleep(0.001)
            link.sendall(block)
            start += BLOCK_SAMPLES
