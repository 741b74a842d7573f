import json
import sys

import zmq

socket = zmq.Context().socket(zmq.SUB)
socket.connect(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5556")
socket.subscribe("packet")
while packet := json.loads(socket.recv_multipart()[1]):
    print(packet["time"], packet["snr_db"], bytes.fromhex(packet["payload"]), flush=True)
