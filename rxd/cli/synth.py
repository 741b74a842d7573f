"""Write a recording with one burst for each payload.

The payload file has one payload a line, in hex. A line with only `-` is an empty payload. Blank lines and
anything after `#` are skipped.
"""

import argparse
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from rxd.cli import flags
from rxd.cli.modulation import add_modulation_flags, modulation_from
from rxd.cli.payload_lines import check_payloads, read_payloads
from rxd.errors import InputError
from rxd.logs import note
from rxd.units import format_hz, format_rate

if TYPE_CHECKING:
    from rxd.arrays import Samples
    from rxd.recordings import RecordingWriter
    from rxd.transmit.modulator import Modulation

_CHUNK_SAMPLES = 1 << 18  # written at a time, which bounds the memory that a long gap takes
_RATE_STEP_HZ = 1e6  # the default rate is the least multiple of this that holds the signal
_HIGHEST_DEFAULT_RATE_HZ = 20e6
_USUAL_RMS = 0.5  # of the signal: -6 dBFS
_HIGHEST_PEAK = 0.95  # of signal and noise together; the signal is lowered to keep to it
_NOISE_CREST = 4.5  # of the complex rms, which is 6.4 sigma in I or Q


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "out",
        metavar="OUT",
        help="X.sigmf-meta, X.wav, bare samples such as X.cf32, or - for standard output",
    )
    add("--payloads", required=True, metavar="FILE", help="lines of hex, or - for standard input")
    add(
        "--gap",
        type=flags.number(0, 3600),
        default=0.1,
        metavar="SECONDS",
        help="around each burst (default: 0.1)",
    )

    add = parser.add_argument_group("the recording").add_argument
    add(
        "--rate",
        type=flags.sample_rate,
        metavar="HZ",
        help="(default: 1M, or a multiple that holds the signal)",
    )
    add("--format", metavar="TYPE", help="sample type (default: by the extension, else cf32_le)")
    add("--center", "--centre", type=flags.hertz, metavar="HZ", help="the centre frequency to store")
    add("--frequency", type=flags.hertz, metavar="HZ", help="of the channel (default: the centre)")
    add("--offset", type=flags.hertz, metavar="HZ", help="the same, but from the centre")
    add(
        "--level",
        type=flags.number(-120, 0),
        metavar="DBFS",
        help="signal power (default: -6, less with noise)",
    )

    add_modulation_flags(parser)

    add = parser.add_argument_group("impairments (default: none)").add_argument
    add("--snr", type=flags.number(-60, 120), metavar="DB", help="add noise throughout; SNR in the bandwidth")
    add("--seed", type=flags.whole(0, 2**63), default=0, help="of the noise (default: 0)")
    add("--cfo", type=flags.hertz, default=0.0, metavar="HZ", help="carrier offset")
    add(
        "--clock-ppm", type=flags.number(-1000, 1000), default=0.0, metavar="PPM", help="positive: fast chips"
    )
    add("--drift", type=flags.number(-1e6, 1e6), default=0.0, metavar="HZ_PER_S", help="of the carrier")
    add("--delay", type=flags.number(0, 1), default=0.0, metavar="SAMPLES", help="a fraction of a sample")
    add("--phase", type=flags.number(-7, 7), default=0.0, metavar="RADIANS", help="of the carrier")


def _place(args: argparse.Namespace) -> tuple[float, float, float]:
    """The sample rate, the centre, and the channel's frequency."""
    if args.center is not None and args.frequency is not None and args.offset is not None:
        raise InputError("give at most two of --center, --frequency and --offset")
    offset_hz = args.offset or 0.0
    center_hz = args.center if args.center is not None else (args.frequency or offset_hz) - offset_hz
    if (
        args.center is None
        and abs(args.frequency or 0) < (args.rate or _RATE_STEP_HZ) / 2
        and args.offset is None
    ):
        center_hz = 0.0  # with no centre, a frequency that fits in the band is an offset
    frequency_hz = center_hz + offset_hz if args.frequency is None else args.frequency
    carrier_hz = frequency_hz + args.cfo - center_hz
    needed_hz = 2 * abs(carrier_hz) + args.bandwidth
    roomy_hz = max(needed_hz, 2 * args.bandwidth)
    rate_hz = args.rate or min(math.ceil(roomy_hz / _RATE_STEP_HZ) * _RATE_STEP_HZ, _HIGHEST_DEFAULT_RATE_HZ)
    if rate_hz < needed_hz:
        raise InputError(
            f"a signal {format_hz(args.bandwidth)} wide, {format_hz(carrier_hz)} from "
            f"the centre, needs a --rate of at least {format_rate(needed_hz)}"
        )
    return rate_hz, center_hz, frequency_hz


def _write(
    args: argparse.Namespace,
    modulation: "Modulation",
    payloads: dict[int, bytes],
    writer: "RecordingWriter",
    rate_hz: float,
    offset_hz: float,
) -> None:
    import numpy as np

    from rxd.transmit import Impairments, add_noise, render
    from rxd.transmit.modulator import CREST_FACTOR

    noise_ratio = 0.0 if args.snr is None else rate_hz / args.bandwidth / 10 ** (args.snr / 10)
    safe = min(_USUAL_RMS, _HIGHEST_PEAK / (CREST_FACTOR + _NOISE_CREST * math.sqrt(noise_ratio)))
    amplitude = safe if args.level is None else 10 ** (args.level / 20)
    rng = np.random.default_rng(args.seed)
    impairments = Impairments(
        offset_hz=offset_hz + args.cfo,
        clock_offset_ppm=args.clock_ppm,
        drift_hz_per_s=args.drift,
        delay_samples=args.delay,
        phase_rad=args.phase,
    )

    def pieces(count: int) -> Iterator[slice]:
        return (slice(start, min(start + _CHUNK_SAMPLES, count)) for start in range(0, count, _CHUNK_SAMPLES))

    def emit(samples: "Samples") -> None:
        if noise_ratio:
            add_noise(samples, noise_ratio * amplitude**2, rng)
        writer.write(samples)

    def gap() -> None:
        for piece in pieces(round(args.gap * rate_hz)):
            emit(np.zeros(piece.stop - piece.start, np.complex64))

    gap()
    for number, payload in payloads.items():
        burst = render(modulation.frame(payload), args.bandwidth, rate_hz, impairments).samples
        writer.annotate(writer.samples_written, len(burst), f"{args.waveform} SF{args.sf}, line {number}")
        for piece in pieces(len(burst)):
            emit(burst[piece] * np.float32(amplitude))
        del burst  # a long one is hundreds of megabytes
        gap()


def run(args: argparse.Namespace) -> int:
    from rxd.config import check_channels
    from rxd.recordings import RecordingWriter

    modulation = modulation_from(args)
    if args.out == "-" and sys.stdout.isatty():
        raise InputError("samples are binary: pipe standard output somewhere, or name a file")
    rate_hz, center_hz, frequency_hz = _place(args)
    payloads = read_payloads(args.payloads)
    if "-" not in (args.out, args.payloads) and Path(args.out).resolve() == Path(args.payloads).resolve():
        raise InputError(f"{args.out} is the payload file; name another to write")
    check_payloads(args.payloads, payloads, modulation.frame)
    lengths = set(map(len, payloads.values()))
    if modulation.implicit and len(lengths) > 1:
        note(
            "the payloads differ in length, and with --implicit a receiver can be told only one", warning=True
        )
    channels = (modulation.channel(frequency_hz, max(lengths)),)
    check_channels(channels, rate_hz, center_hz)
    try:
        with RecordingWriter(
            args.out,
            rate_hz,
            center_hz,
            format=args.format,
            channels=channels,
            description="Made by rxd synth",
            all_or_nothing=True,
        ) as writer:
            _write(args, modulation, payloads, writer, rate_hz, frequency_hz - center_hz)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {args.out}: {error.strerror}") from None
    if writer.clipped_values:
        note(f"{writer.clipped_values} values were clipped; give a lower --level", warning=True)
    note(
        f"wrote {len(payloads)} burst(s) to {args.out}: {writer.samples_written / rate_hz:.3f} s of "
        f"{writer.format} at {format_rate(rate_hz)}"
    )
    return 0
