"""Why a replay decoded nothing: what is in the recording, against what the channels listened for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from rxd.channel import Channel
from rxd.diagnose.explain.advice import Finding, hz_flag
from rxd.diagnose.explain.busiest_part import busiest_sample
from rxd.diagnose.explain.failed_bursts import Failures
from rxd.diagnose.explain.recording_faults import Excerpts, check_health
from rxd.diagnose.explain.signal_notes import (
    WAVEFORM_TITLES,
    framing_flags,
    headerless_finding,
    rate_findings,
    stray_finding,
    wrong_rate,
)
from rxd.diagnose.search.bandwidths import STANDARD_HZ, inside_band, roundest
from rxd.diagnose.search.signals import Signal
from rxd.diagnose.search.survey import Survey, survey
from rxd.diagnose.streams import Excerpt, Stream
from rxd.units import format_hz, parse_hz

# How much of a recording is searched, and how much is skimmed to choose that part.
HEAD_SAMPLES = (1 << 23, 1 << 26)
_MOST_CHANNELS = 8
_REACH = 0.24  # of the bandwidth: the carrier offset that the receiver tolerates


@dataclass(frozen=True, slots=True)
class Attempt:
    """A replay that gave no packet. `stream` is as the receiver heard it, after any swap of I and Q."""

    stream: Stream
    channels: Sequence[Channel]
    failures: Failures
    format: str
    path: str | None = None  # None for a pipe
    swapped: bool = False
    found: Survey | None = None  # if the replay has searched already
    workers: int = 1


@dataclass(frozen=True, slots=True)
class _Difference:
    kind: str
    reason: str
    flags: tuple[str, ...] = ()


def _listed(values: Sequence[object]) -> str:
    return ", ".join(map(str, values))


def _reaches(channel: Channel, signal: Signal, center_hz: float) -> bool:
    return abs(center_hz + signal.offset_hz - channel.frequency_hz) < _REACH * signal.bandwidth_hz


def _differences(signal: Signal, channel: Channel, rate_hz: float, center_hz: float) -> list[_Difference]:
    found: list[_Difference] = []

    def add(kind: str, reason: str, *flags: str) -> None:
        found.append(_Difference(kind, reason, flags))

    bandwidth_hz, options, framing = signal.bandwidth_hz, channel.lora, signal.framing
    if not _reaches(channel, signal, center_hz):
        at_hz = center_hz + inside_band(signal.offset_hz, bandwidth_hz, rate_hz)
        slack_hz = min(bandwidth_hz / 50, (rate_hz - bandwidth_hz) / 2 - abs(at_hz - center_hz))
        at_hz = roundest(at_hz - slack_hz, at_hz + slack_hz)
        away = f"{format_hz(abs(at_hz - channel.frequency_hz))} from the channel's frequency"
        add("frequency", f"is at {format_hz(at_hz)}, {away}", "--frequency", hz_flag(at_hz))
    if abs(bandwidth_hz / channel.bandwidth_hz - 1) > 1.5e-4:
        reason = f"has a bandwidth of {format_hz(bandwidth_hz)}, not {format_hz(channel.bandwidth_hz)}"
        add("bandwidth", reason, "--bandwidth", hz_flag(bandwidth_hz))
    if signal.sf not in channel.sfs:
        add("sf", f"has spreading factor {signal.sf}, not {_listed(channel.sfs)}", "--sf", str(signal.sf))
    if signal.waveform not in channel.waveforms:
        add("waveform", f"is not of the waveform {_listed(channel.waveforms)}", "--waveform", signal.waveform)
    if signal.waveform == "lora":
        if signal.inverted != options.invert_iq:
            flag = "--invert-iq" if signal.inverted else "--no-invert-iq"
            add("inverted_iq", f"{'has' if signal.inverted else 'does not have'} inverted IQ", flag)
        if options.sync_words is not None and signal.sync_word not in options.sync_words:
            word = f"0x{signal.sync_word or 0:02X}"
            add("sync_word", f"has sync word {word}, which the channel filters out", "--sync-word", word)
        if None not in (options.ldro, signal.ldro) and options.ldro != signal.ldro:
            add("ldro", f"has LDRO {'on' if signal.ldro else 'off'}", "--ldro", "auto")
    elif channel.receiver == "non-coherent" and (signal.psk_order or 1) > 1:
        add(
            "needs_phase",
            "has phase bits, which the non-coherent receiver cannot read",
            "--receiver",
            "refined",
        )
    fixed = options.implicit if signal.waveform == "lora" else channel.raw
    if framing and fixed != (framing.implicit or framing.raw):
        kind = "is a raw burst, with no header" if framing.raw else "has an implicit header"
        add(
            "headerless",
            kind + ("" if framing.certain else " (its length is a guess)"),
            *framing_flags(framing),
        )
    elif fixed and not signal.headerless:
        add("header", f"has a header, so leave out {'--implicit' if signal.waveform == 'lora' else '--raw'}")
    return found


def _against(signal: Signal, attempt: Attempt, rate_hz: float) -> list[_Difference]:
    """What stands between a signal and the channel that flags would act on."""
    center_hz, channels = attempt.stream.center_hz, attempt.channels

    def near(each: Signal) -> list[Channel]:
        return [channel for channel in channels if _reaches(channel, each, center_hz)]

    swap = []
    if signal.swapped or (signal.inverted and not near(signal) and near(signal.mirrored())):
        flag = "--no-swap-iq" if attempt.swapped else "--swap-iq"
        swap = [_Difference("swapped_iq", "is inverted, as it is when I and Q are swapped", (flag,))]
        signal = signal.mirrored()
    options = (_differences(signal, channel, rate_hz, center_hz) for channel in near(signal) or channels[:1])
    return swap + min(options, key=len)


def _mismatch(signal: Signal, attempt: Attempt) -> Finding | None:
    rate_hz = attempt.stream.sample_rate_hz
    differences = _against(signal, attempt, rate_hz)
    if not differences:
        return None

    def words(each: Sequence[_Difference]) -> tuple[str, ...]:
        return tuple(word for difference in each for word in difference.flags)

    name = f"a {WAVEFORM_TITLES[signal.waveform]} signal"
    message = f"{name} {'; it '.join(each.reason for each in differences)}"
    finding = Finding(differences[0].kind, message, words(differences))
    other_width = any(each.kind == "bandwidth" for each in differences)
    if other_width and (rate := wrong_rate(signal.bandwidth_hz, rate_hz, attempt.channels[0].bandwidth_hz)):
        scale = parse_hz(rate.flags[1]) / rate_hz
        usual_hz = min(STANDARD_HZ, key=lambda each: abs(each - signal.bandwidth_hz * scale))
        rescaled = replace(signal, offset_hz=signal.offset_hz * scale, bandwidth_hz=usual_hz)
        flags = rate.flags + words(_against(rescaled, attempt, rate_hz * scale))
        if signal.bandwidth_hz not in STANDARD_HZ:
            return Finding(rate.kind, rate.message, flags)
        if signal.bandwidth_hz < 125e3:  # standard, but rare
            return replace(finding, message=f"{message}, unless the sample rate is really {rate.flags[1]}S/s")
    return finding


def _look(attempt: Attempt) -> tuple[Stream, Survey]:
    """The start of the recording, and what is in the busiest part of that."""
    head = Excerpt(attempt.stream, HEAD_SAMPLES[1])
    if attempt.found:
        return head, attempt.found
    spare = (head.total_samples or 0) - HEAD_SAMPLES[0]
    first = max(0, min((busiest_sample(head) or 0) - HEAD_SAMPLES[0] // 2, spare)) if spare > 0 else 0
    places = dict.fromkeys(Channel(each.frequency_hz, each.bandwidth_hz) for each in attempt.channels)
    part = Excerpt(head, HEAD_SAMPLES[0], first)
    return head, survey(part, also=list(places)[:_MOST_CHANNELS], workers=attempt.workers)


def explain(attempt: Attempt) -> Finding:
    """The likeliest reason. The time that this takes does not grow with the recording."""
    start = Excerpt(attempt.stream, HEAD_SAMPLES[0])
    health = {
        each.kind: each for each in check_health(start, Excerpts.of(start), attempt.format, attempt.path)
    }
    whole = start.total_samples == attempt.stream.total_samples
    if fatal := health.get("no_samples") or health.get("sample_type") or (whole and health.get("silence")):
        return fatal
    head, found = _look(attempt)
    rate_hz = head.sample_rate_hz

    def promise(signal: Signal) -> tuple[bool, int, int]:
        hopeless = not signal.framing and not any(burst.packet for burst in signal.bursts)
        return hopeless, len(_against(signal, attempt, rate_hz)), -len(signal.bursts)

    counted = attempt.failures.hint()
    if signal := min(found.signals, key=promise, default=None):
        if signal.headerless and not signal.framing and signal.sf < 7:
            return headerless_finding(signal)
        if finding := _mismatch(signal, attempt):
            return finding
        if signal.headerless and not signal.framing:
            return headerless_finding(signal)
    if counted:
        return counted.finding
    if found.strays:
        return (rate_findings(found, rate_hz) or [stray_finding(found.strays[0], rate_hz)])[0]
    searched_all = attempt.found or head.total_samples == attempt.stream.total_samples
    where = "" if searched_all else f" in the first {(head.total_samples or 0) / rate_hz:.3g} s"
    message = (
        f"the search found no chirp signal{where}. A frame below the noise needs its --frequency and "
        "--bandwidth; otherwise check the antenna and the tuning"
    )
    if not searched_all:
        message += ". `rxd inspect` searches the whole recording"
    if "clipping" in health:
        message += f". Also, {health['clipping'].message}"
    return Finding("no_signal", message)
