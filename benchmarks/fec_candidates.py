"""Candidate codes for PSK-CSS, compared symbol by symbol with perfect synchronisation.

python -m benchmarks.fec_candidates           # the SNR for 1 % loss of each candidate
python -m benchmarks.fec_candidates --sizes   # the same for rxd's codes at other sizes
python -m benchmarks.fec_candidates --time    # decoding time and memory
"""

import argparse
import math
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rxd.arrays import Ints, Singles
from rxd.receiver.decoding.ldpc import decode, warm_up
from rxd.receiver.decoding.ldpc.decoder import to_priors
from rxd.receiver.decoding.ldpc.propagation import Propagation
from rxd.waveforms.fec import CODES, Code

TARGET_LOSS = 0.01
STEP_DB = 0.25


@dataclass(frozen=True)
class Size:
    sf: int
    psk_order: int
    payload_bytes: int

    @property
    def bits(self) -> int:
        return self.sf + self.psk_order.bit_length() - 1

    @property
    def data_symbols(self) -> int:
        return math.ceil(8 * (self.payload_bytes + 4) / self.bits)

    def __str__(self) -> str:
        return f"SF{self.sf} Q={self.psk_order} {self.payload_bytes} bytes"


def symbol_metrics(
    word: Ints, size: Size, snr_db: float, rng: np.random.Generator, *, signal: bool = True
) -> Singles:
    """The log-likelihoods that a synchronised receiver gets for `word` in white noise."""
    order = size.psk_order
    amplitude = math.sqrt(10 ** (snr_db / 10) * (1 << size.sf))
    phases = np.arange(order)
    points = np.empty(order, np.complex64)
    points[phases ^ (phases >> 1)] = amplitude * np.exp(2j * np.pi * phases / order)
    bins = rng.standard_normal((len(word), 2 << size.sf), np.float32).view(np.complex64) * math.sqrt(0.5)
    if signal:
        bins[np.arange(len(word)), word // order] += points[word % order]
    parts = bins.view(np.float32).reshape(-1, 2)
    return (parts @ (2 * np.array([points.real, points.imag]))).reshape(len(word), -1)


# A candidate says whether it recovers `word`. Comparing with the sent data stands in for the CRC.
Candidate = Callable[[Code, Size, Ints, Singles], bool]


def uncoded(_code: Code, size: Size, word: Ints, metrics: Singles) -> bool:
    return bool(np.all((metrics.argmax(axis=1) == word)[: size.data_symbols]))


def reed_solomon(_code: Code, size: Size, word: Ints, metrics: Singles) -> bool:
    """An algebraic decoder succeeds exactly when the errors are at most half the parity symbols."""
    return 2 * np.count_nonzero(metrics.argmax(axis=1) != word) <= len(word) - size.data_symbols


def reed_solomon_erasing(_code: Code, size: Size, word: Ints, metrics: Singles) -> bool:
    """The same, tried with each number of the least sure symbols erased. An erasure costs half an error."""
    decisions, _ = to_priors(metrics)
    wrong = (decisions != word)[np.argsort(metrics.max(axis=1))]
    errors_left = np.cumsum(wrong[::-1])[::-1]
    return bool(np.min(2 * errors_left + np.arange(len(word))) <= len(word) - size.data_symbols)


def ldpc_propagation(code: Code, size: Size, word: Ints, metrics: Singles) -> bool:
    decisions, _ = to_priors(metrics)
    propagation = Propagation(code.graph(size.data_symbols, size.bits), metrics, decisions)
    for _ in range(30):
        propagation.sweep()
        if np.array_equal(propagation.decisions, word):
            return True
    return False


def ldpc(code: Code, size: Size, word: Ints, metrics: Singles) -> bool:
    accept = partial(np.array_equal, word[: size.data_symbols])
    return decode(code, metrics, size.data_symbols, accept).data is not None


def random_word(code: Code, size: Size, rng: np.random.Generator) -> Ints:
    return code.encode(rng.integers(0, 1 << size.bits, size.data_symbols), size.bits)


def loss(candidate: Candidate, code: Code, size: Size, snr_db: float, losses: int) -> float:
    """The share lost, from `losses` lost frames or as many frames as would lose so many at the target."""
    rng = np.random.default_rng([7, round(abs(snr_db) * 100)])
    lost = frames = 0
    while lost < losses and frames < losses / TARGET_LOSS:
        word = random_word(code, size, rng)
        lost += not candidate(code, size, word, symbol_metrics(word, size, snr_db, rng))
        frames += 1
    return max(lost, 0.5) / frames


def threshold_db(candidate: Candidate, code: Code, size: Size, losses: int) -> float:
    """Climb from an SNR where every candidate fails, and interpolate the logarithm of the loss."""
    snr_db, previous = -15.5 - 2.75 * (size.sf - 7), 1.0
    while (share := loss(candidate, code, size, snr_db, losses)) > TARGET_LOSS:
        snr_db, previous = snr_db + STEP_DB, share
    return snr_db - STEP_DB * math.log(TARGET_LOSS / share) / math.log(previous / share)


def compare(losses: int) -> None:
    sizes = (Size(7, 4, 16), Size(7, 4, 51))
    print("| Parity of | Candidate |", " | ".join(map(str, sizes)), "|")
    rows = [(CODES["fec"], uncoded)] + [
        (code, candidate)
        for code in CODES.values()
        for candidate in (reed_solomon, reed_solomon_erasing, ldpc_propagation, ldpc)
    ]
    for code, candidate in rows:
        cells = " | ".join(f"{threshold_db(candidate, code, size, losses):.2f}" for size in sizes)
        print(
            f"| {'none' if candidate is uncoded else code.name} | {candidate.__name__} | {cells} |",
            flush=True,
        )


def other_sizes(losses: int) -> None:
    print("| Frame | none |", " | ".join(CODES), "|")
    columns = [(uncoded, CODES["fec-light"]), *((ldpc, code) for code in CODES.values())]
    for size in (Size(7, 4, 0), Size(7, 4, 222), Size(7, 1, 16), Size(7, 8, 16), Size(10, 4, 16)):
        cells = " | ".join(f"{threshold_db(*column, size, losses):.1f}" for column in columns)
        print(f"| {size} | {cells} |", flush=True)


def timings() -> None:
    code, rng = CODES["fec"], np.random.default_rng(7)
    print("| Frame | SNR, dB | Input | Decoded | Mean, ms | Worst, ms | Extra memory, MB |")
    for size, frames, marginal_db in (
        (Size(7, 4, 16), 200, -12.5),
        (Size(7, 4, 51), 200, -13.3),
        (Size(12, 4, 51), 20, -27.0),
        (Size(12, 8, 1023), 2, -27.5),
    ):
        # Noise that is taken for a signal 4 dB up looks informative, so it is not refused at once.
        for snr_db, signal in ((marginal_db + 5, True), (marginal_db, True), (marginal_db + 4, False)):
            seconds, decoded = [], 0
            for frame in range(frames + 1):
                word = random_word(code, size, rng)
                metrics = symbol_metrics(word, size, snr_db, rng, signal=signal)
                if frame == frames:  # tracing slows the decoder, so it gets a frame of its own
                    tracemalloc.start()
                    ldpc(code, size, word, metrics)
                else:
                    start = time.thread_time()
                    decoded += ldpc(code, size, word, metrics)
                    seconds.append(time.thread_time() - start)
            peak_bytes = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            print(
                f"| {size} | {snr_db:.1f} | {'frame' if signal else 'noise'} | {decoded}/{frames} "
                f"| {1e3 * np.mean(seconds):.1f} | {1e3 * max(seconds):.1f} | {peak_bytes / 1e6:.1f} |",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sizes", action="store_true", help="rxd's codes at other sizes")
    parser.add_argument("--time", action="store_true", help="decoding time and memory")
    parser.add_argument("--losses", type=int, default=100, help="lost frames to count at each SNR")
    args = parser.parse_args()
    warm_up()
    if args.time:
        timings()
    elif args.sizes:
        other_sizes(args.losses)
    else:
        compare(args.losses)


if __name__ == "__main__":
    main()
