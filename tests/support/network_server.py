"""A stand-in for the UDP end of a LoRaWAN network server."""

import socket

from pamoja import gateway
from pamoja.gateway import PacketKind

from tests.support.bursts import WAIT_S, strict_json

EUI = "b827ebfffe010203"


class Server:
    """A network server's socket, with pamoja-gateway to parse and acknowledge."""

    def __init__(self, port=0):
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.settimeout(WAIT_S)
        self.socket.bind(("127.0.0.1", port))
        self.port = self.socket.getsockname()[1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def next(self, kind, containing=b""):
        while True:
            datagram, self.peer = self.socket.recvfrom(65536)
            parsed = gateway.parse(datagram)
            assert (datagram[0], parsed.gateway) == (2, EUI)
            if parsed.kind != PacketKind.TX_ACK:
                self.socket.sendto(gateway.encode(gateway.acknowledgment(parsed)), self.peer)
            if parsed.kind == kind and containing in datagram:
                return parsed, datagram

    def uplinks(self, count):
        found = []
        while len(found) < count:
            _, datagram = self.next(PacketKind.PUSH_DATA, b"rxpk")
            assert len(datagram) <= 1400
            found += strict_json(datagram[12:])["rxpk"]
        return found
