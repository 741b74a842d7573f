"""Decoding the error-correcting codes of PSK-CSS."""

from collections.abc import Callable

import numpy as np

from rxd.arrays import Ints, Singles
from rxd.receiver.decoding.ldpc import decoder
from rxd.receiver.decoding.ldpc.decoder import Budget, Decoded, is_large
from rxd.waveforms.fec import CODES, Code

__all__ = ["Budget", "Decoded", "decode", "is_large", "warm_up"]


def decode(
    code: Code,
    metrics: Singles,
    data_symbols: int,
    accept: Callable[[Ints], bool],
    budget: Budget | None = None,
) -> Decoded:
    """Find data that `accept`, the CRC, passes.

    `metrics[s, v]` is the log-likelihood ratio of value v at symbol s against noise. It may be
    overwritten. All decodings of one frame share a `budget`.
    """
    bits = metrics.shape[-1].bit_length() - 1
    graph = code.graph(data_symbols, bits)
    if metrics.shape != (graph.symbols, 1 << bits):
        raise ValueError(f"metrics have the shape {metrics.shape}, not {(graph.symbols, 1 << bits)}")
    return decoder.decode(graph, np.require(metrics, np.float32, ["C", "W", "A"]), accept, budget or Budget())


def warm_up() -> None:
    """Load or compile every kernel, by decoding a frame whose CRC never passes."""
    code, data_symbols, bits = CODES["fec"], 5, 7
    metrics = np.zeros((code.symbol_count(data_symbols, bits), 1 << bits), np.float32)
    metrics[:, 0] = 10
    decode(code, metrics, data_symbols, lambda _: False)
