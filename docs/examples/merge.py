"""Print each frame once, with the gateways that heard it. Usage: merge.py HOST PORT"""

import json
import queue
import sys
import time

import paho.mqtt.client as mqtt

WINDOW_S = 0.2

inbox = queue.Queue(10_000)
client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_connect = lambda client, *_: client.subscribe("rxd/+/packet", qos=1)
client.on_subscribe = lambda *_: print("subscribed", file=sys.stderr, flush=True)
client.on_message = lambda _client, _data, message: inbox.put(json.loads(message.payload))
client.connect(sys.argv[1], int(sys.argv[2]))
client.loop_start()

frames = {}  # oldest first: when the first copy came, and the copies by gateway
while True:
    try:
        packet = inbox.get(timeout=WINDOW_S / 10)
        key = tuple(packet[name] for name in ("payload", "waveform", "frequency_hz", "bandwidth_hz", "sf"))
        frames.setdefault(key, (time.monotonic(), {}))[1][packet["gateway_id"]] = packet
    except queue.Empty:
        pass
    while frames and time.monotonic() - frames[oldest := next(iter(frames))][0] > WINDOW_S:
        copies = frames.pop(oldest)[1]
        best = max(copies.values(), key=lambda copy: -999 if copy["snr_db"] is None else copy["snr_db"])
        print(json.dumps(best | {"heard_by": sorted(copies)}), flush=True)
