"""Debian's mosquitto on loopback, and a paho consumer."""

import getpass
import json
import os
import shutil
import socket
import subprocess

import paho.mqtt.client as mqtt
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from tests.support.bursts import WAIT_S
from tests.support.daemon import free_port, wait_for


def program(name):
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    return path or pytest.skip(f"{name} is not installed")


class Broker:
    """`port` is open to all. `guarded_port` has the `guarded` settings."""

    def __init__(self, folder, settings="", guarded=""):
        self.port, self.guarded_port = free_port(), free_port()
        self.process = None
        self._folder = folder
        (folder / "mosquitto.conf").write_text(
            f"user {getpass.getuser()}\nper_listener_settings true\nset_tcp_nodelay true\n{settings}\n"
            + (f"listener {self.guarded_port} 127.0.0.1\n{guarded}\n" if guarded else "")
            + f"listener {self.port} 127.0.0.1\nallow_anonymous true\n"
        )

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def start(self):
        log_path = self._folder / "mosquitto.log"
        with log_path.open("ab") as log:
            command = [program("mosquitto"), "-c", "mosquitto.conf"]
            self.process = subprocess.Popen(command, cwd=self._folder, stdout=log, stderr=log)

        def listening():
            assert self.process.poll() is None, log_path.read_text()
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0

        wait_for(listening, "mosquitto", WAIT_S)

    def stop(self):
        self.process.terminate()
        self.process.wait(WAIT_S)


class Consumer:
    """Collects `(topic, message)` in `received`. With a `name`, the broker keeps its session."""

    def __init__(self, port, topic="rxd/#", name=""):
        self.received = []
        self.subscribed = 0
        self._client = client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, name, protocol=mqtt.MQTTv5)
        client.on_connect = lambda *_: client.subscribe(topic, qos=1)
        client.on_subscribe = lambda *_: setattr(self, "subscribed", self.subscribed + 1)
        client.on_message = self._keep
        session = Properties(PacketTypes.CONNECT)
        session.SessionExpiryInterval = 3600 if name else 0
        client.connect_async("127.0.0.1", port, clean_start=not name, properties=session)

    def _keep(self, _client, _data, message):
        self.received.append((message.topic, json.loads(message.payload) | {"qos": message.qos}))

    def __enter__(self):
        self._client.loop_start()
        wait_for(lambda: self.subscribed, "the subscription", WAIT_S)
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def of(self, topic):
        return [message for _, message in self.received if message["topic"] == topic]

    def wait(self, topic, count=1):
        wait_for(lambda: len(self.of(topic)) >= count, f"{count} {topic} messages", WAIT_S)
        return self.of(topic)
