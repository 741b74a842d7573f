"""A stand-in ADALM-Pluto: IIOD's text protocol on loopback, underneath the real libiio and pyadi-iio."""

import contextlib
import errno
import socket
import socketserver
import threading
import time

import numpy as np

from tests.support.cable import Cable, Keying

PHY, ADC, DAC = "iio:device0", "iio:device1", "iio:device2"
STATUS_REGISTER = 0x80000088
OVERFLOW_BIT, UNDERFLOW_BIT = 4, 1
TONES = range(4)
TX_QUEUE_LENGTH = 4
TX_DELAY_S = 0.002
SERIAL = "104473dc5993001904000f0002c42965db"

# Our name for each attribute: its address, its factory value, and the range that it accepts.
ATTRIBUTES = {
    "rate_hz": ((PHY, "INPUT", "voltage0", "sampling_frequency"), "30720000", (520_833, 61_440_000)),
    "bandwidth_hz": ((PHY, "INPUT", "voltage0", "rf_bandwidth"), "18000000", (200_000, 56_000_000)),
    "gain_mode": ((PHY, "INPUT", "voltage0", "gain_control_mode"), "slow_attack", None),
    "gain_db": ((PHY, "INPUT", "voltage0", "hardwaregain"), "71.000000 dB", (-1, 73)),
    "gains": ((PHY, "INPUT", "voltage0", "hardwaregain_available"), "[-1 1 73]", None),
    "fir_enabled": ((PHY, "INPUT", "out", "voltage_filter_fir_en"), "0", (0, 1)),
    "center_hz": ((PHY, "OUTPUT", "altvoltage0", "frequency"), "2400000000", (325e6, 3800e6)),
    "tx_center_hz": ((PHY, "OUTPUT", "altvoltage1", "frequency"), "2450000000", (325e6, 3800e6)),
    "tx_bandwidth_hz": ((PHY, "OUTPUT", "voltage0", "rf_bandwidth"), "18000000", (200_000, 40_000_000)),
    "tx_gain_db": ((PHY, "OUTPUT", "voltage0", "hardwaregain"), "-10.000000 dB", (-89.75, 0)),
    "tx_lo_off": ((PHY, "OUTPUT", "altvoltage1", "powerdown"), "0", (0, 1)),
    "tx_fpga_rate_hz": ((DAC, "OUTPUT", "voltage0", "sampling_frequency"), "30720000", None),
    "tx_fpga_rates": ((DAC, "OUTPUT", "voltage0", "sampling_frequency_available"), "30720000 3840000", None),
    # Another program has left the tone generators on.
    **{f"tone{n}_on": ((DAC, "OUTPUT", f"altvoltage{n}", "raw"), "1", (0, 1)) for n in TONES},
    **{f"tone{n}_scale": ((DAC, "OUTPUT", f"altvoltage{n}", "scale"), "0.250000", (0, 1)) for n in TONES},
    "fir": ((PHY, "filter_fir_config"), "FIR Rx: 0,0 Tx: 0,0", None),
    "crystal_hz": ((PHY, "xo_correction"), "39999871", (39_992_000, 40_008_000)),
    "tx_rates": ((PHY, "tx_path_rates"), "BBPLL:768 DAC:96 T2:48 T1:24 TF:12 TXSAMP:3", None),
    "fpga_rate_hz": ((ADC, "INPUT", "voltage0", "sampling_frequency"), "30720000", None),
    "fpga_rates": ((ADC, "INPUT", "voltage0", "sampling_frequency_available"), "30720000 3840000", None),
}
NAMES = {address: name for name, (address, _, _) in ATTRIBUTES.items()}
REGISTER_ACCESS = (ADC, "DEBUG", "direct_reg_access")
TX_REGISTER_ACCESS = (DAC, "DEBUG", "direct_reg_access")


def _context_xml():
    def attributes(*owner):
        return "".join(f'<attribute name="{address[-1]}"/>' for address in NAMES if address[:-1] == owner)

    def channel(device, direction, name, scan=""):
        inside = scan + attributes(device, direction.upper(), name)
        return f'<channel id="{name}" type="{direction}">{inside}</channel>'

    def iq(device, direction):
        bits = 12 if direction == "input" else 16
        scan = f'<scan-element index="{{}}" format="le:S{bits}/16&gt;&gt;0"/>'
        return "".join(channel(device, direction, f"voltage{i}", scan.format(i)) for i in (0, 1))

    tones = "".join(channel(DAC, "output", f"altvoltage{n}") for n in TONES)
    elements = {
        "context": ("(context-attribute|device)*", "name"),
        "context-attribute": ("EMPTY", "name value"),
        "device": ("(channel|attribute|debug-attribute)*", "id name"),
        "channel": ("(scan-element|attribute)*", "id type"),
        "scan-element": ("EMPTY", "index format"),
        "attribute": ("EMPTY", "name"),
        "debug-attribute": ("EMPTY", "name"),
    }
    dtd = "".join(
        f"<!ELEMENT {name} {content}>"
        + "".join(f"<!ATTLIST {name} {k} CDATA #REQUIRED>" for k in keys.split())
        for name, (content, keys) in elements.items()
    )
    return (
        f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{dtd}]><context name="network">'
        '<context-attribute name="hw_model" value="Stand-in PlutoSDR"/>'
        f'<context-attribute name="hw_serial" value="{SERIAL}"/>'
        f'<device id="{PHY}" name="ad9361-phy">{channel(PHY, "input", "voltage0")}'
        f"{channel(PHY, 'input', 'out')}{channel(PHY, 'output', 'altvoltage0')}{attributes(PHY)}"
        f"{channel(PHY, 'output', 'altvoltage1')}{channel(PHY, 'output', 'voltage0')}</device>"
        f'<device id="{ADC}" name="cf-ad9361-lpc">{iq(ADC, "input")}'
        '<debug-attribute name="direct_reg_access"/></device>'
        f'<device id="{DAC}" name="cf-ad9361-dds-core-lpc">{iq(DAC, "output")}{tones}'
        '<debug-attribute name="direct_reg_access"/></device></context>'
    )


def _text(value):
    return f"{len(value)}\n{value}\n".encode()


def _number(value):
    return f"{value}\n".encode()


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True


class StandInPluto:
    """A context manager; see `tests.support.air` for the controls. `values` holds every attribute.

    As in the real radio, buffers wait in a queue of the length that the client set. When that is full the
    overflow bit is set at once, though the samples that went missing lie behind the whole queue.

    It transmits too. `aired()` is what left the antenna, and `emissions()` names what would leave it now.
    Set `tx_fault` to "starve" to hold up a burst's second buffer, "flag" to raise only the underflow bit
    there, or "drop" to cut every connection there.
    """

    def __init__(self, air, *, plugged=True, registers=True):
        self.air = air
        self.connections = set()
        self._pairs = np.clip(np.rint(air.samples.view(np.float32) * 2048), -2048, 2047).astype("<i2")
        self._has_registers = registers
        self._server = None
        self.tx_fault = None
        self.contexts = 0  # made by clients. Over USB there can be only one at a time
        self._keyings = []
        self._tx_pieces = []  # of the open buffer: (number of the first sample, samples)
        self._tx_buffer = None  # None, "once" or "cyclic"
        self._tx_next, self._tx_empty_s = 0, 0.0
        self._tx_underflowed = True
        self._opens = 0
        self._runs = []
        self._flowing = threading.Event()
        # A bound socket that does not listen keeps the port ours, and refuses callers, while unplugged.
        self._placeholder = socket.socket()
        self._placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._placeholder.bind(("127.0.0.1", 0))
        self.port = self._placeholder.getsockname()[1]
        self.source = {"kind": "pluto", "uri": f"ip:127.0.0.1:{self.port}"}
        if plugged:
            self.plug()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.unplug()
        self._placeholder.close()

    def plug(self):
        self.values = {name: value for name, (_, value, _) in ATTRIBUTES.items()}
        self.queue_length = 4
        self.buffer_samples = 0
        self._written = {}
        self._status = OVERFLOW_BIT  # left over from before the stream
        self._selected_register = None
        self._lose_s = 0.0
        self._flowing.set()
        self._server = _Server(("127.0.0.1", self.port), lambda link, *_: self._serve(link))
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def unplug(self):
        if self._server:
            self._server.shutdown()
            self._server.server_close()
            self._server = None
        for link in list(self.connections):
            with contextlib.suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)
        self._flowing.set()

    def stall(self):
        self._flowing.clear()

    def resume(self):
        self._flowing.set()

    def overflow(self, lost_s=0.1):
        self._lose_s = lost_s

    def settings(self):
        return {name: value for name, value in self._written.items() if not name.startswith("fir")}

    def opens(self):
        return self._opens

    def delivered(self):
        return list(self._runs)

    def aired(self):
        return list(self._keyings)

    def transmitting(self):
        return bool(self._tx_pieces)

    def emissions(self):
        values = self.values
        tones = any(float(values[f"tone{n}_on"]) and float(values[f"tone{n}_scale"]) for n in TONES)
        found = {"buffer": self._tx_buffer, "tone": tones, "LO": values["tx_lo_off"] == "0"}
        return [name for name, is_on in found.items() if is_on]

    def _serve(self, link):
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.connections.add(link)
        buffers, transmits = None, False
        try:
            with link.makefile("rb") as requests:
                for line in requests:
                    match line.decode().split():
                        case []:
                            continue
                        case ["EXIT"]:
                            return
                        case ["OPEN", device, _, _, *cyclic] if device == DAC:
                            self._tx_buffer, transmits = "cyclic" if cyclic else "once", True
                            reply = _number(0)
                        case ["CLOSE", device] if device == DAC:
                            self._close_tx_buffer()
                            reply, transmits = _number(0), False
                        case ["OPEN", _, samples, *_]:
                            self.buffer_samples = int(samples)
                            buffers = self._stream(self.air.position(), int(samples))
                            self._opens += 1
                            reply = _number(0)
                        case ["READBUF", _, size]:
                            reply = f"{size}\n00000003\n".encode() + next(buffers)
                        case ["WRITEBUF", _, size]:
                            link.sendall(_number(0))
                            self._transmit(requests.read(int(size)))
                            reply = _number(size)
                        case ["WRITE", *address, size]:
                            value = requests.read(int(size)).rstrip(b"\0").decode()
                            written = value and self._write(
                                tuple(address), value
                            )  # empty if the link was cut
                            reply = _number(size if written else -errno.EINVAL)
                        case words:
                            reply = self._answer(words)
                    link.sendall(reply)
        except OSError:
            pass  # unplugged, or the client gave up
        finally:
            if transmits:
                self._close_tx_buffer()
            self.connections.discard(link)

    def _answer(self, words):
        match words:
            case ["PRINT"]:
                self.contexts += 1
                return _text(_context_xml())
            case ["VERSION"]:
                return b"0.24.standin\n"
            case ["SET", _, "BUFFERS_COUNT", count]:
                self.queue_length = int(count)
                return _number(0)
            case ["TIMEOUT" | "CLOSE" | "GETTRIG", _]:
                return _number(0)
            case ["READ", *address] if tuple(address) == REGISTER_ACCESS and self._has_registers:
                return _text(hex(self._status if self._selected_register == STATUS_REGISTER else 0))
            case ["READ", *address] if tuple(address) == TX_REGISTER_ACCESS and self._has_registers:
                return _text(hex(UNDERFLOW_BIT * (self._tx_underflowed or time.time() > self._tx_empty_s)))
            case ["READ", *address] if tuple(address) in NAMES:
                name = NAMES[tuple(address)]
                # The clock chain rounds down, so a rate of 1,000,000 reads back as 999,999.
                return _text(str(int(self.values[name]) - 1) if name == "rate_hz" else self.values[name])
        return _number(-errno.EINVAL)

    def _write(self, address, value):
        if address == REGISTER_ACCESS and self._has_registers:
            self._selected_register, *bits = (int(word, 0) for word in value.split())
            if bits and self._selected_register == STATUS_REGISTER:
                self._status &= ~bits[0]
            return True
        if address == TX_REGISTER_ACCESS and self._has_registers:
            if [int(word, 0) for word in value.split()] == [STATUS_REGISTER, UNDERFLOW_BIT]:
                self._tx_underflowed = False
            return True
        if address not in NAMES:
            return False
        name = NAMES[address]
        limits = ATTRIBUTES[name][2]
        if limits and not limits[0] <= float(value) <= limits[1]:
            return False
        if name == "gain_db" and self.values["gain_mode"] != "manual":
            return False
        self._written[name] = float(value) if limits else value
        if name == "rate_hz":
            for fpga in ("fpga_rate", "tx_fpga_rate"):
                by_eight = self.values[f"{fpga}_hz"] != self.values["rate_hz"]
                self.values[f"{fpga}s"] = f"{value} {int(value) // 8}"
                self.values[f"{fpga}_hz"] = self.values[f"{fpga}s"].split()[by_eight]
        if name == "tx_lo_off" and value == "1":
            self._end_keying()
        # The synthesiser has steps of a few hertz, so a frequency reads back a little off.
        self.values[name] = str(int(value) - 2) if name == "center_hz" else value
        return True

    def _transmit(self, data):
        """Queue one buffer, of which the converter takes the top 12 bits, once the queue has room."""
        samples = ((np.frombuffer(data, "<i2") >> 4) / np.float32(2048)).astype(np.float32).view(np.complex64)
        rate_hz = float(self.values["tx_fpga_rate_hz"])
        length_s = len(samples) / rate_hz
        if len(self._tx_pieces) == 1 and self.tx_fault:
            fault, self.tx_fault = self.tx_fault, None
            self._tx_underflowed |= fault == "flag"
            if fault == "starve":
                time.sleep(max(0.0, self._tx_empty_s - time.time()) + 0.05)
            if fault == "drop":
                for link in list(self.connections):
                    link.shutdown(socket.SHUT_RDWR)
                return
        time.sleep(max(0.0, self._tx_empty_s - (TX_QUEUE_LENGTH - 1) * length_s - time.time()))
        idle = time.time() > self._tx_empty_s
        start = round((time.time() + TX_DELAY_S - self.air.epoch) * rate_hz) if idle else self._tx_next
        self._tx_underflowed |= idle
        self._tx_next = start + len(samples)
        self._tx_empty_s = self.air.epoch + self._tx_next / rate_hz
        if self.values["tx_lo_off"] == "0":
            self._tx_pieces.append((start, samples))
            if isinstance(self.air, Cable):
                gain_db = float(self.values["tx_gain_db"].split()[0])
                self.air.transmit(start, samples, float(self.values["tx_center_hz"]), gain_db)

    def _end_keying(self):
        pieces, self._tx_pieces = self._tx_pieces, []
        if pieces:
            tuning = float(self.values["tx_fpga_rate_hz"]), float(self.values["tx_center_hz"])
            self._keyings.append(Keying.join(pieces, self.air.epoch, time.time(), *tuning))

    def _close_tx_buffer(self):
        """What is queued is dropped, and the kernel selects the tone generators again."""
        self._end_keying()
        self._tx_buffer, self._tx_empty_s = None, 0.0
        self.values.update({f"tone{n}_on": "1" for n in TONES})

    def _stream(self, start, count):
        """Yield each buffer's bytes once its last sample has been on the air."""
        while True:
            self._flowing.wait()
            lose_s, self._lose_s = self._lose_s, 0.0
            if lose_s:
                self._wait_for(start + self.queue_length * count + lose_s * self.air.sample_rate_hz)
            now = self.air.position()
            if now - start > self.queue_length * count:
                self._status |= OVERFLOW_BIT
                for index in range(self.queue_length):
                    yield self._bytes(start + index * count, count)
                start = now
            else:
                self._wait_for(start + count)
                yield self._bytes(start, count)
                start += count

    def _wait_for(self, sample):
        time.sleep(max(0.0, self.air.time_of(sample) - time.time()))

    def _bytes(self, start, count):
        continues = self._runs and self._runs[-1][1] == start
        self._runs.append((self._runs.pop()[0] if continues else start, start + count))
        first = 2 * (start % len(self.air.samples))
        pairs = self._pairs.take(np.arange(first, first + 2 * count), mode="wrap")
        if isinstance(self.air, Cable):
            signal = self.air.receive(start, count, self._written["center_hz"]).astype(np.complex64)
            pairs = np.clip(np.rint(pairs + signal.view(np.float32) * 2048), -2048, 2047).astype("<i2")
        return pairs.tobytes()
