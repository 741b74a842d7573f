"""Runs an installed gr-lora_sdr on a scene, for `benchmarks.gateway`. Use the interpreter that has GNU Radio.

Arguments: a cf32 file, its rate, its centre, then each channel's offset. Prints JSON.
"""

import json
import sys
import time
from pathlib import Path

import pmt
from gnuradio import blocks, gr, lora_sdr
from gnuradio import filter as filters

BANDWIDTH_HZ = 125_000


def main(path, rate_hz, center_hz, *offsets_hz):
    graph, packets, decimation = (
        gr.top_block(),
        blocks.message_debug(),
        int(float(rate_hz)) // (2 * BANDWIDTH_HZ),
    )
    source = blocks.file_source(gr.sizeof_gr_complex, path)
    source.set_min_output_buffer(1 << 19)
    taps = filters.firdes.low_pass(1, float(rate_hz), 90e3, 40e3)
    for offset_hz in map(float, offsets_hz):
        channel = filters.freq_xlating_fir_filter_ccf(decimation, taps, offset_hz, float(rate_hz))
        channel.set_min_output_buffer(1 << 16)  # large buffers save it most of its thread switches
        graph.connect(source, channel)
        for sf in range(7, 13):
            receiver = lora_sdr.lora_sdr_lora_rx(
                center_freq=int(float(center_hz) + offset_hz),
                samp_rate=2 * BANDWIDTH_HZ,
                sf=sf,
                print_rx=[False, False],
            )
            graph.connect(channel, receiver, blocks.null_sink(1))
            graph.msg_connect(receiver, "out", packets, "store")
    began = time.process_time()
    graph.run()
    cpu_s = time.process_time() - began
    frames = sum(pmt.is_symbol(packets.get_message(i)) for i in range(packets.num_messages()))
    peak_mb = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024
    print(json.dumps({"cpu_s": cpu_s, "peak_mb": peak_mb, "frames": frames}))


if __name__ == "__main__":
    main(*sys.argv[1:])
