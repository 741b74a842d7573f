"""Runs an installed gr-lora_sdr on one file after another, for `benchmarks.peer`.

Use the interpreter that has GNU Radio. Each line of input is a JSON object with the arguments of `receive`,
and each line of output is a JSON list of the payloads in hex, or null if the library crashed.
"""

import json
import multiprocessing
import os
import sys
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor

import pmt
from gnuradio import blocks, gr, lora_sdr

# Its synchroniser asks for more than a symbol at once, which default buffers cannot hold.
_BUFFER_SYMBOLS = 8


def receive(path, carrier_hz, bandwidth_hz, samples_per_chip, sf, ldro):
    """The payloads that pass their CRC or have none. Each file gets a new receiver, as it does from rxd."""
    graph, sink = gr.top_block(), blocks.vector_sink_b()
    source = blocks.file_source(gr.sizeof_gr_complex, path)
    source.set_min_output_buffer(_BUFFER_SYMBOLS * samples_per_chip * 2**sf)
    receiver = lora_sdr.lora_sdr_lora_rx(
        center_freq=carrier_hz,
        bw=bandwidth_hz,
        samp_rate=samples_per_chip * bandwidth_hz,
        sf=sf,
        soft_decoding=True,
        ldro_mode=int(ldro),
        print_rx=[False, False],
    )
    graph.connect(source, receiver, sink)
    graph.run()
    data = bytes(sink.data())
    frames = [(tag.offset, pmt.to_python(tag.value)) for tag in sink.tags()]
    return [data[start : start + frame["pay_len"]] for start, frame in frames if frame.get("crc_valid", True)]


def silence():
    """The library prints remarks on every frame, which must stay out of the answers."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main():
    for line in sys.stdin:
        # A process for each file, since a flowgraph never frees its buffers and may crash.
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), silence) as child:
            try:
                answer = [payload.hex() for payload in child.submit(receive, **json.loads(line)).result()]
            except BrokenProcessPool:
                answer = None
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()
