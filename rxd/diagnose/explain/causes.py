"""Why one burst failed, from its outcome and from what the receiver measured of the air."""

from dataclasses import dataclass

from rxd.diagnose.disturbances import disturbances
from rxd.diagnose.explain.advice import Finding
from rxd.records import Burst, Outcome

# A tenth of LoRa frames are lost at -12.1 dB at SF7, and each further SF gains 2.8 dB (docs/sensitivity.md).
_THRESHOLD_SF7_DB, _GAIN_PER_SF_DB = -12.1, 2.8
# This far above the threshold, noise alone hardly ever loses a frame. Uncoded PSK-CSS needs the most.
_STRONG_MARGINS_DB = {"lora": 3.0, "psk-css": 5.0}

# The outcomes that the air can cause, with what went wrong. The others come from a setting or the stream.
_DAMAGE = {
    Outcome.BAD_HEADER: "the header cannot be read",
    Outcome.BAD_CRC: "the payload fails its CRC",
    Outcome.UNRELIABLE: "the payload is too uncertain to pass on",
    Outcome.SIGNAL_LOST: "the signal is lost inside the frame",
}


@dataclass(frozen=True, slots=True)
class Cause:
    """`finding` is in terms of `rxd replay`, and `advice` in terms of a config."""

    finding: Finding
    advice: str
    measured: bool = False  # a condition of the air was measured, so no setting is to blame


def threshold_snr_db(sf: int) -> float:
    return _THRESHOLD_SF7_DB - _GAIN_PER_SF_DB * (sf - 7)


def _reliable_snr_db(burst: Burst) -> float:
    return threshold_snr_db(burst.sf) + _STRONG_MARGINS_DB[burst.waveform]


def is_strong(burst: Burst) -> bool:
    """Whether noise alone cannot explain a failure."""
    return burst.snr_db > _reliable_snr_db(burst)


def _damage_cause(burst: Burst) -> Cause:
    outcome = burst.outcome
    what = f"{_DAMAGE[outcome]} at SF{burst.sf}"
    if measured := disturbances(burst):  # the SNR is left out, since a disturbance drags it down
        message = f"{what}: {', and '.join(each.message for each in measured)}"
        return Cause(Finding(measured[0].kind, message), measured[0].advice, measured=True)
    if not is_strong(burst):
        why = (
            f"the signal is too weak, since this SF is reliable only above {_reliable_snr_db(burst):z.0f} dB"
        )
        advice = "check the antenna and source.gain_db"
    elif outcome is Outcome.BAD_HEADER:
        why = "the frame may have inverted IQ, be of the other waveform, or have no header"
        advice = (
            "check invert_iq and implicit under [channel.lora], waveform and [channel.raw]; "
            "`rxd inspect` on a recording tells which"
        )
    elif outcome is Outcome.SIGNAL_LOST:
        why = "the transmitter stopped, a fixed length is too long, or samples are missing"
        advice = "check any length under [channel.raw] or implicit, and the radio's overflows"
    else:
        why = "it is strong and no disturbance was measured, so a fixed setting may be wrong"
        advice = "check any ldro or implicit under [channel.lora]"
    return Cause(Finding(outcome.value, f"{what} and {burst.snr_db:z.0f} dB SNR: {why}"), advice)


def cause_of(burst: Burst) -> Cause:
    """Why a burst gave no packet. The finding's kind is a measured condition, or else the outcome."""

    def cause(message: str, advice: str, *flags: str) -> Cause:
        return Cause(Finding(burst.outcome.value, message, flags), advice)

    match burst.outcome:
        case Outcome.WRONG_SYNC_WORD:
            word = f"0x{burst.sync_word or 0:02X}"
            advice = f'set sync_word = {word}, or "any", under [channel.lora]'
            return cause(
                f"the frame has sync word {word}, which the channel filters out", advice, "--sync-word", word
            )
        case Outcome.UNKNOWN_CODING:
            message = "the PSK-CSS header names a code that this version of rxd lacks"
            return cause(message, "update rxd, or send with another coding")
        case Outcome.NEEDS_PHASE:
            message = "the frame carries phase bits, which the non-coherent receiver cannot read"
            return cause(message, 'set receiver = "refined" on the channel', "--receiver", "refined")
        case Outcome.SAMPLES_LOST:
            advice = "lower source.sample_rate_hz, or check the cable and the host's load"
            return cause("a gap in the samples cuts the frame", advice)
        case Outcome.TRUNCATED:
            return cause("the recording ends inside a frame: record for longer", "record for longer")
        case Outcome.OVERLOADED:
            advice = "look for a jammer, or lower source.gain_db if the input clips"
            return cause("too many bursts overlap for the receiver to finish this one", advice)
        case Outcome.GAVE_UP:
            message = "the payload was too damaged to correct within the decoder's limit of work"
            return cause(message, "check the antenna and source.gain_db, or send shorter frames")
        case Outcome.INTERNAL_ERROR:
            return cause("rxd failed on the burst", "report the traceback in rxd's log")
    return _damage_cause(burst)


def explain_burst(burst: Burst) -> str:
    """One sentence on how a burst ended, and why. It holds no text from the air."""
    if burst.packet is None:
        message = cause_of(burst).finding.message
        return f"{message[0].upper()}{message[1:]}."
    proof = "with a good CRC" if burst.packet.crc == "ok" else "with no CRC to check it"
    despite = ", and ".join(each.message for each in disturbances(burst))
    return f"Decoded at {burst.snr_db:z.0f} dB SNR, {proof}{f', although {despite}' if despite else ''}."
