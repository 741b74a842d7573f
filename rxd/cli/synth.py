"""Write a recording with one burst for each payload.

The payload file has one payload a line, in hex. A line with only `-` is an empty payload. Blank lines and
anything after `#` are skipped.
"""

import argparse
import math
import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from rxd.channel import SPREADING_FACTORS, Channel, LoraHeader, LoraOptions
from rxd.cli import flags
from rxd.errors import InputError
from rxd.logs import note
from rxd.textfile import decode_text
from rxd.units import format_bytes, format_hz, format_rate

if TYPE_CHECKING:
    from rxd.arrays import Samples
    from rxd.recordings import RecordingWriter
    from rxd.transmit import Transmission

MAX_PAYLOAD_FILE_BYTES = 16_000_000
_CHUNK_SAMPLES = 1 << 18
_CREST = 1.9  # no sum of shaped chips peaks this far above its rms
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
        "--waveform",
        type=flags.waveform,
        default="psk-css",
        metavar="psk-css|lora",
        help="(default: psk-css)",
    )
    add("--sf", type=flags.spreading_factor, default=7, help="(default: 7)")
    add("--bandwidth", type=flags.bandwidth, default=125e3, metavar="HZ", help="(default: 125k)")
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

    group = parser.add_argument_group("PSK-CSS")
    add = group.add_argument
    add("--psk-order", type=flags.psk_order, metavar="Q", help="1, 2, 4 (default) or 8")
    add("--coding", type=str.lower, default="none", help="none (default), fec, or a code's name")
    add(
        "--cyclic-prefix", type=flags.whole(0, 4096), metavar="CHIPS", help="before the preamble (default: 0)"
    )
    flags.add_raw_flags(group)

    group = parser.add_argument_group("LoRa")
    add = group.add_argument
    add("--sync-word", type=flags.sync_word, metavar="WORD", help="(default: 0x12)")
    add("--preamble", type=flags.whole(6, 1024), metavar="SYMBOLS", help="(default: 8)")
    add("--implicit", action="store_true", help="send no header")
    flags.add_lora_flags(group)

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


def read_payloads(name: str) -> dict[int, bytes]:
    """The payloads, by line number."""
    try:
        with open(sys.stdin.fileno(), "rb", closefd=False) if name == "-" else Path(name).open("rb") as file:
            data = file.read(MAX_PAYLOAD_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read --payloads {name}: {error.strerror}") from None
    if len(data) > MAX_PAYLOAD_FILE_BYTES:
        raise InputError(f"--payloads {name} is larger than {format_bytes(MAX_PAYLOAD_FILE_BYTES)}")
    payloads, blank = {}, 0
    for number, line in enumerate(decode_text(data).rstrip().split("\n"), start=1):
        text = line.partition("#")[0].strip()
        blank += not line.strip()
        if not text:
            continue
        try:
            payloads[number] = bytes.fromhex("" if text == "-" else re.sub(r"(?i)\b0x|[:,]", " ", text))
        except ValueError:
            raise InputError(f"{name}, line {number}: {text[:40]!r} is not whole bytes of hex") from None
    if not payloads:
        raise InputError(f"--payloads {name} holds no payload; write lines of hex, or - for an empty payload")
    if blank:
        note(f"skipped {blank} blank line(s); a line with only - sends an empty payload", warning=True)
    return payloads


def _check_flags(args: argparse.Namespace) -> None:
    if args.waveform == "lora":
        if args.coding != "none" or flags.raw_format(args):
            raise InputError("--coding and --raw are for PSK-CSS; LoRa takes --coding-rate and --implicit")
        idle = ["psk_order", "cyclic_prefix"]
    else:
        if args.sf not in SPREADING_FACTORS:
            raise InputError(f"--sf {args.sf} is for LoRa alone; PSK-CSS takes 7 to 12")
        if flags.raw_format(args) and args.coding != "none":
            raise InputError("a --raw burst has no header to name a --coding in")
        idle = ["sync_word", "preamble", "implicit", "coding_rate", "no_crc", "ldro", "invert_iq"]
    for name in idle:
        if getattr(args, name) is not None and getattr(args, name) is not False:
            note(f"--{name.replace('_', '-')} does nothing with --waveform {args.waveform}", warning=True)


def _frame(args: argparse.Namespace, payload: bytes) -> "Transmission":
    from rxd.transmit import lora_frame, psk_css_frame, raw_burst
    from rxd.waveforms.lora import default_ldro

    if args.waveform == "lora":
        return lora_frame(
            payload,
            args.sf,
            coding_rate=args.coding_rate or 1,
            crc=not args.no_crc,
            implicit=args.implicit,
            ldro=args.ldro == "on" if args.ldro in ("on", "off") else default_ldro(args.sf, args.bandwidth),
            sync_word=0x12 if args.sync_word is None else args.sync_word,
            preamble_symbols=args.preamble or 8,
            invert_iq=bool(args.invert_iq),
        )
    if raw := flags.raw_format(args):
        return raw_burst(payload, args.sf, raw, args.cyclic_prefix or 0)
    return psk_css_frame(payload, args.sf, args.psk_order or 4, args.coding, args.cyclic_prefix or 0)


def _check_payloads(args: argparse.Namespace, payloads: dict[int, bytes]) -> None:
    """Before anything is written. Only a payload's length can be wrong, or a flag."""
    for number, payload in {len(p): (n, p) for n, p in reversed(payloads.items())}.values():
        try:
            _frame(args, payload)
        except InputError as error:
            raise InputError(f"cannot send line {number} of {args.payloads}: {error}") from None


def _place(args: argparse.Namespace) -> tuple[float, float, float]:
    """The sample rate, the centre, and the channel's frequency."""
    if args.center is not None and args.frequency is not None and args.offset is not None:
        raise InputError("give at most two of --center, --frequency and --offset")
    offset_hz = args.offset or 0.0
    center_hz = args.center if args.center is not None else (args.frequency or offset_hz) - offset_hz
    if args.center is None and abs(args.frequency or 0) < (args.rate or 1e6) / 2 and args.offset is None:
        center_hz = 0.0  # with no centre, a frequency that fits in the band is an offset
    frequency_hz = center_hz + offset_hz if args.frequency is None else args.frequency
    carrier_hz = frequency_hz + args.cfo - center_hz
    needed_hz = max(2 * args.bandwidth, 2 * abs(carrier_hz) + args.bandwidth)
    rate_hz = args.rate or min(math.ceil(needed_hz / 1e6), 20) * 1e6
    if rate_hz < needed_hz:
        raise InputError(
            f"a signal {format_hz(args.bandwidth)} wide, {format_hz(carrier_hz)} from "
            f"the centre, needs a --rate of at least {format_rate(needed_hz)}"
        )
    return rate_hz, center_hz, frequency_hz


def _channel(args: argparse.Namespace, frequency_hz: float, lengths: set[int]) -> Channel:
    """What a receiver must be told, to be stored with the samples."""
    channel = Channel(frequency_hz, args.bandwidth, (args.waveform,), (args.sf,))
    if args.waveform != "lora":
        return replace(channel, raw=flags.raw_format(args))
    header = LoraHeader(max(lengths), args.coding_rate or 1, not args.no_crc) if args.implicit else None
    if header and len(lengths) > 1:
        note(
            "the payloads differ in length, and with --implicit a receiver can be told only one", warning=True
        )
    ldro = args.ldro == "on" if args.ldro in ("on", "off") else None
    return replace(channel, lora=LoraOptions(ldro=ldro, invert_iq=bool(args.invert_iq), implicit=header))


def _write(
    args: argparse.Namespace,
    payloads: dict[int, bytes],
    writer: "RecordingWriter",
    rate_hz: float,
    offset_hz: float,
) -> None:
    import numpy as np

    from rxd.transmit import Impairments, add_noise, render

    noise_ratio = 0.0 if args.snr is None else rate_hz / args.bandwidth / 10 ** (args.snr / 10)
    safe = min(0.5, 0.95 / (_CREST + _NOISE_CREST * math.sqrt(noise_ratio)))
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
        burst = render(_frame(args, payload), args.bandwidth, rate_hz, impairments).samples
        writer.annotate(writer.samples_written, len(burst), f"{args.waveform} SF{args.sf}, line {number}")
        for piece in pieces(len(burst)):
            emit(burst[piece] * np.float32(amplitude))
        del burst  # a long one is hundreds of megabytes
        gap()


def run(args: argparse.Namespace) -> int:
    from rxd.config import check_channels
    from rxd.recordings import RecordingWriter

    _check_flags(args)
    if args.out == "-" and sys.stdout.isatty():
        raise InputError("samples are binary: pipe standard output somewhere, or name a file")
    rate_hz, center_hz, frequency_hz = _place(args)
    payloads = read_payloads(args.payloads)
    if "-" not in (args.out, args.payloads) and Path(args.out).resolve() == Path(args.payloads).resolve():
        raise InputError(f"{args.out} is the payload file; name another to write")
    _check_payloads(args, payloads)
    channels = (_channel(args, frequency_hz, set(map(len, payloads.values()))),)
    check_channels(channels, rate_hz, center_hz)
    try:
        with RecordingWriter(
            args.out,
            rate_hz,
            center_hz,
            format=args.format,
            channels=channels,
            description="Made by rxd synth",
        ) as writer:
            _write(args, payloads, writer, rate_hz, frequency_hz - center_hz)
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
