"""What a survey's signals say about the recording: its rate, its I and Q, and what cannot be decoded."""

from rxd.channel import MIN_SAMPLES_PER_CHIP
from rxd.diagnose.explain.advice import Finding, hz_flag
from rxd.diagnose.explain.causes import is_strong
from rxd.diagnose.explain.failed_bursts import Failures
from rxd.diagnose.search.bandwidths import STANDARD_HZ, likely_rates_hz
from rxd.diagnose.search.chirp_meter.measure import Chirps
from rxd.diagnose.search.signals import Framing, Signal, needs_swap
from rxd.diagnose.search.survey import Survey
from rxd.units import format_hz, format_rate

WAVEFORM_TITLES = {"lora": "LoRa", "psk-css": "PSK-CSS"}


def title(signal: Signal) -> str:
    return f"{WAVEFORM_TITLES[signal.waveform]} at SF{signal.sf}, {format_hz(signal.bandwidth_hz)} wide"


def framing_flags(framing: Framing) -> list[str]:
    if raw := framing.raw:
        words = f"--raw --raw-symbols {raw.symbols} --raw-lead-in {raw.lead_in} --psk-order {raw.psk_order}"
        return words.split()
    header = framing.implicit
    assert header
    words = f"--implicit {header.length} --coding-rate 4/{4 + header.coding_rate}"
    return [*words.split(), *["--no-crc"] * (not header.crc)]


def wrong_rate(bandwidth_hz: float, sample_rate_hz: float, wanted_hz: float = 125e3) -> Finding | None:
    """Of the rates that would explain a bandwidth, the one that gives `wanted_hz` is the likeliest."""
    rates = sorted(likely_rates_hz(bandwidth_hz, sample_rate_hz), key=lambda pair: pair[1] != wanted_hz)
    if not rates:
        return None
    others = "".join(f" ({format_hz(usual)} at {format_rate(rate)})" for rate, usual in rates[1:2])
    message = (
        f"the sample rate may be wrong: at {format_rate(sample_rate_hz)} the chirp rate gives a bandwidth of "
        f"{format_hz(bandwidth_hz)}, but at {format_rate(rates[0][0])} it gives the usual "
        f"{format_hz(rates[0][1])}{others}"
    )
    return Finding("sample_rate", message, ("--rate", hz_flag(rates[0][0])))


def stray_finding(chirps: Chirps, sample_rate_hz: float) -> Finding:
    seen = (
        f"there are chirps {format_hz(round(chirps.offset_hz, -2))} from the centre, like SF{chirps.sf} "
        f"and {format_hz(chirps.bandwidth_hz)} wide"
    )
    if sample_rate_hz < MIN_SAMPLES_PER_CHIP * chirps.bandwidth_hz:
        need = format_rate(MIN_SAMPLES_PER_CHIP * chirps.bandwidth_hz)
        return Finding("rate_too_low", f"{seen}, which need a recording at {need} or more")
    return Finding("no_preamble", f"{seen}, but no preamble of LoRa or PSK-CSS: its start may be cut off")


def disturbed_finding(signal: Signal) -> Finding | None:
    """What was measured of the air, if that is the commonest reason why a signal's bursts fail."""
    failures = Failures()
    for burst in signal.bursts:
        failures.count(burst)
    cause = failures.hint()
    if cause is None or not cause.measured or signal.framing:
        return None
    message = f"{len(failures)} of {len(signal.bursts)} bursts of the {title(signal)}, failed"
    return Finding(cause.finding.kind, f"{message}; {cause.finding.message}")


def headerless_finding(signal: Signal) -> Finding:
    framing = signal.framing
    if framing is None:
        why = "it is damaged, or cut short" if is_strong(signal.clearest) else "it is too weak"
        return Finding("no_header", f"the {title(signal)}, has no header that rxd can read: {why}")
    proof = "the CRC confirms its length" if framing.certain else "with no CRC, its length is a guess"
    kind = "is a raw burst" if framing.raw else "has an implicit header"
    return Finding("headerless", f"the {title(signal)}, {kind}; {proof}", tuple(framing_flags(framing)))


def rate_findings(found: Survey, sample_rate_hz: float) -> list[Finding]:
    """The rate is in doubt only if no signal has a standard bandwidth."""
    bandwidths = [signal.bandwidth_hz for signal in found.signals]
    bandwidths = bandwidths or [stray.bandwidth_hz for stray in found.strays]
    if any(each in STANDARD_HZ for each in bandwidths):
        return []
    return [finding for each in bandwidths if (finding := wrong_rate(each, sample_rate_hz))][:1]


def remarks(found: Survey, sample_rate_hz: float) -> list[Finding]:
    findings = rate_findings(found, sample_rate_hz)
    if any(signal.swapped for signal in found.signals):
        message = "I and Q are swapped: PSK-CSS, which is never sent inverted, arrives as its mirror image"
        findings.append(Finding("swapped_iq", message, ("--swap-iq",)))
    if not needs_swap(found.signals) and any(each.inverted and not each.swapped for each in found.signals):
        message = (
            "there is LoRa with inverted IQ, as LoRaWAN downlinks have. If it was not sent so, I and Q are "
            "swapped in the recording, its offset has the other sign, and --swap-iq undoes both"
        )
        findings.append(Finding("inverted_iq", message, ("--invert-iq",)))
    for signal in found.signals:
        if disturbed := disturbed_finding(signal):
            findings.append(disturbed)
        elif signal.headerless:
            findings.append(headerless_finding(signal))
    findings += [stray_finding(stray, sample_rate_hz) for stray in found.strays]
    if not found.complete:
        findings.append(Finding("incomplete", "there are too many signals or bursts: the first are listed"))
    return list(dict.fromkeys(findings))
