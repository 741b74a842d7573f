"""How a signal in the recording differs from what the channels listened for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from rxd.channel import CARRIER_REACH, SPREADING_FACTORS, Channel
from rxd.diagnose.explain.advice import Finding, hz_flag
from rxd.diagnose.explain.signal_notes import WAVEFORM_TITLES, framing_flags, wrong_rate
from rxd.diagnose.search.bandwidths import SAME_BANDWIDTH, STANDARD_HZ, USUAL_HZ, inside_band, roundest
from rxd.diagnose.search.signals import Signal
from rxd.units import format_hz, parse_hz

_ROUNDING = 0.02  # of the bandwidth: how far an advised frequency may move for a rounder number


@dataclass(frozen=True, slots=True)
class Setup:
    """How a recording was listened to."""

    channels: Sequence[Channel]
    sample_rate_hz: float
    center_hz: float
    swapped: bool = False  # I and Q were exchanged on the way in


@dataclass(frozen=True, slots=True)
class Difference:
    kind: str
    reason: str
    flags: tuple[str, ...] = ()


def _listed(values: Sequence[object]) -> str:
    return ", ".join(map(str, values))


def _reaches(channel: Channel, signal: Signal, center_hz: float) -> bool:
    return abs(center_hz + signal.offset_hz - channel.frequency_hz) < CARRIER_REACH * signal.bandwidth_hz


def _from_channel(signal: Signal, channel: Channel, rate_hz: float, center_hz: float) -> list[Difference]:
    found: list[Difference] = []

    def add(kind: str, reason: str, *flags: str) -> None:
        found.append(Difference(kind, reason, flags))

    bandwidth_hz, options, framing = signal.bandwidth_hz, channel.lora, signal.framing
    if not _reaches(channel, signal, center_hz):
        at_hz = center_hz + inside_band(signal.offset_hz, bandwidth_hz, rate_hz)
        slack_hz = min(_ROUNDING * bandwidth_hz, (rate_hz - bandwidth_hz) / 2 - abs(at_hz - center_hz))
        at_hz = roundest(at_hz - slack_hz, at_hz + slack_hz)
        away = f"{format_hz(abs(at_hz - channel.frequency_hz))} from the channel's frequency"
        add("frequency", f"is at {format_hz(at_hz)}, {away}", "--frequency", hz_flag(at_hz))
    if abs(bandwidth_hz / channel.bandwidth_hz - 1) > SAME_BANDWIDTH:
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
        # A search listens at SF5 and SF6 by itself, but a replay with these flags does not search.
        low_sf = signal.sf in channel.sfs and signal.sf not in SPREADING_FACTORS and len(channel.sfs) > 1
        flags = [*(["--sf", str(signal.sf)] if low_sf else []), *framing_flags(framing)]
        add("headerless", kind if framing.certain else f"{kind} (its length is a guess)", *flags)
    elif fixed and not signal.headerless:
        add("header", f"has a header, so leave out {'--implicit' if signal.waveform == 'lora' else '--raw'}")
    return found


def differences(signal: Signal, setup: Setup) -> list[Difference]:
    """What stands between a signal and the channel that flags would act on."""
    center_hz, channels = setup.center_hz, setup.channels

    def near(each: Signal) -> list[Channel]:
        return [channel for channel in channels if _reaches(channel, each, center_hz)]

    swap = []
    if signal.swapped or (signal.inverted and not near(signal) and near(signal.mirrored())):
        flag = "--no-swap-iq" if setup.swapped else "--swap-iq"
        swap = [Difference("swapped_iq", "is inverted, as it is when I and Q are swapped", (flag,))]
        signal = signal.mirrored()
    options = (
        _from_channel(signal, channel, setup.sample_rate_hz, center_hz)
        for channel in near(signal) or channels[:1]
    )
    return swap + min(options, key=len)


def mismatch(signal: Signal, setup: Setup) -> Finding | None:
    """Why the channels miss a signal, and the flags that mend it. None if one of them fits."""
    rate_hz = setup.sample_rate_hz
    found = differences(signal, setup)
    if not found:
        return None

    def words(each: Sequence[Difference]) -> tuple[str, ...]:
        return tuple(word for difference in each for word in difference.flags)

    name = f"a {WAVEFORM_TITLES[signal.waveform]} signal"
    message = f"{name} {'; it '.join(each.reason for each in found)}"
    finding = Finding(found[0].kind, message, words(found))
    other_width = any(each.kind == "bandwidth" for each in found)
    if other_width and (rate := wrong_rate(signal.bandwidth_hz, rate_hz, setup.channels[0].bandwidth_hz)):
        scale = parse_hz(rate.flags[1]) / rate_hz
        usual_hz = min(STANDARD_HZ, key=lambda each: abs(each - signal.bandwidth_hz * scale))
        rescaled = replace(signal, offset_hz=signal.offset_hz * scale, bandwidth_hz=usual_hz)
        flags = rate.flags + words(differences(rescaled, replace(setup, sample_rate_hz=rate_hz * scale)))
        if signal.bandwidth_hz not in STANDARD_HZ:
            return Finding(rate.kind, rate.message, flags)
        if signal.bandwidth_hz < min(USUAL_HZ):  # standard, but rare
            return replace(finding, message=f"{message}, unless the sample rate is really {rate.flags[1]}S/s")
    return finding
