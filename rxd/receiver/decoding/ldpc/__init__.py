"""Decoding the error-correcting codes of PSK-CSS."""

from collections.abc import Callable

import numpy as np

from rxd.arrays import Ints, Singles
from rxd.receiver.decoding.ldpc import decoder
from rxd.receiver.decoding.ldpc.decoder import Decoded
from rxd.waveforms.fec import CODES, Code


def decode(code: Code, metrics: Singles, data_symbols: int, accept: Callable[[Ints], bool]) -> Decoded:
    """Find data that `accept`, the CRC, passes.

    `metrics[s, v]` is the natural log-likelihood of value v at symbol s, up to a constant for each
    symbol. It may be overwritten.
    """
    bits = metrics.shape[-1].bit_length() - 1
    graph = code.graph(data_symbols, bits)
    if metrics.shape != (graph.symbols, 1 << bits):
        raise ValueError(f"metrics have the shape {metrics.shape}, not {(graph.symbols, 1 << bits)}")
    return decoder.decode(graph, np.require(metrics, np.float32, ["C", "W", "A"]), accept)


def warm_up() -> None:
    """Load or compile every kernel, by decoding a frame whose CRC never passes."""
    code, data_symbols, bits = CODES["fec"], 5, 7
    metrics = np.zeros((code.symbol_count(data_symbols, bits), 1 << bits), np.float32)
    metrics[:, 0] = 10
    decode(code, metrics, data_symbols, lambda _: False)
