"""What one burst costs in the outputs, and one packet in an MQTT broker and a consumer.

    python -m benchmarks.message_cost

Needs mosquitto, and Linux for other processes' CPU time. Costs are CPU time over all threads, and are also
given as multiples of one `json.dumps` of a packet message, measured in the same run.
"""

import argparse
import json
import multiprocessing
import socket
import tempfile
import time
import timeit
from collections import Counter
from pathlib import Path

import numpy as np

from rxd import logs
from rxd.channel import Channel
from rxd.outputs import encode
from rxd.outputs.messages import burst_messages, status_message
from rxd.service.monitor import status_fields
from rxd.service.supervisor import SourceState
from tests.support.bursts import ANY_PORT, CLOCK, make_burst, open_outputs, subscription, subscriptions
from tests.support.daemon import wait_for
from tests.support.mosquitto import Broker, Consumer

BURST = make_burst(np.random.default_rng(1).bytes(16), symbols=38)  # LoRa SF7, 4/5
INTERVAL_S = 0.003  # one at a time, as a gateway has them, so that no batching flatters the figures


def cpu_s(pid):
    return (
        sum(int(task.read_text().split()[0]) for task in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9
    )


def best_s(call):
    return min(timeit.repeat(call, number=1000, repeat=7, timer=time.process_time)) / 1000


def paced_s(outputs, count):
    """CPU seconds for each burst, and seconds for which the median call held its caller."""
    held, began = [], time.process_time()
    for _ in range(count):
        called = time.perf_counter()
        outputs.burst(BURST, CLOCK)
        held.append(time.perf_counter() - called)
        time.sleep(INTERVAL_S)
    wait_for(lambda: not any(counts.get("queued") for counts in outputs.counters().values()))
    assert not any(counts["dropped"] for counts in outputs.counters().values())
    return (time.process_time() - began) / count, float(np.median(held))


def subscribe(endpoint):
    with subscription(endpoint, rcvtimeo=-1) as sub:
        while True:
            sub.recv_multipart()


def consume(port, ready, count):
    with Consumer(port, "$share/bench/rxd/+/packet") as consumer:
        ready.set()
        while True:
            time.sleep(0.2)
            count.value = len(consumer.received)


def message_sizes():
    channels = [Channel(867_100_000 + 200_000 * n) for n in range(8)]
    status = status_message(status_fields(SourceState.STREAMING, channels, None, Counter()), 0)
    identity = {"gateway_id": "gateway-0001", "run_id": "0" * 16}
    messages = (*burst_messages(BURST, CLOCK, lambda _: 0), status)
    return {message["topic"]: len(encode(message | identity)) for message in messages}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="bursts for each output")
    count = parser.parse_args().count
    logs.configure("error")
    spawn = multiprocessing.get_context("spawn")
    packet, _ = burst_messages(BURST, CLOCK, lambda _: 0)
    unit_s = best_s(lambda: json.dumps(packet))

    def show(name, cost_s, held_s=None):
        held = f"   caller held {held_s * 1e6:4.0f} µs" if held_s else ""
        print(f"{name:44} {cost_s * 1e6:6.0f} µs {cost_s / unit_s:6.1f} ×{held}", flush=True)

    print("bytes over MQTT:", message_sizes())
    show("json.dumps of a packet", unit_s)
    with open_outputs() as outputs:
        for burst in (BURST, make_burst(bytes(255), symbols=378)):
            cost_s = best_s(lambda burst=burst: [encode(m) for m in outputs.burst(burst, CLOCK)])
            show(f"build and encode, {len(burst.packet.payload)} bytes, in a loop", cost_s)
        show("paced, no output", *paced_s(outputs, count))
    with open_outputs(ANY_PORT) as outputs:
        spawn.Process(target=subscribe, args=(outputs.endpoint,), daemon=True).start()
        wait_for(lambda: subscriptions(outputs))
        show("paced, ZeroMQ with a subscriber", *paced_s(outputs, count))
    with tempfile.TemporaryDirectory() as folder, socket.socket(type=socket.SOCK_DGRAM) as sink:
        sink.bind(("127.0.0.1", 0))
        server = f'server = "127.0.0.1:{sink.getsockname()[1]}"'
        for name, table in {
            "journal": f'[journal]\npath = "{folder}/journal"',
            "pcap": f'[pcap]\npath = "{folder}/pcap"',
            "Semtech UDP": f'[forward.semtech_udp]\n{server}\ngateway_eui = "{"01" * 8}"',
        }.items():
            with open_outputs(table) as outputs:
                show(f"paced, {name}", *paced_s(outputs, count))
        with Broker(Path(folder)) as broker:
            ready, received = spawn.Event(), spawn.Value("i")
            consumer = spawn.Process(target=consume, args=(broker.port, ready, received), daemon=True)
            consumer.start()
            ready.wait()
            others = {"mosquitto, in and out": broker.process.pid, "a Python consumer": consumer.pid}
            with open_outputs(
                f'[forward.mqtt]\nserver = "127.0.0.1:{broker.port}"\ngateway_id = "g"'
            ) as outputs:
                before = {name: cpu_s(pid) for name, pid in others.items()}
                show("paced, MQTT", *paced_s(outputs, count))
                wait_for(lambda: received.value == count)
                for name, pid in others.items():
                    show(name, (cpu_s(pid) - before[name]) / count)


if __name__ == "__main__":
    main()
