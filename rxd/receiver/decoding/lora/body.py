"""Reading a LoRa frame's payload, once its header is known."""

import math

import numpy as np

from rxd.arrays import Ints
from rxd.receiver.contract import BodyReader, Reading, Symbols
from rxd.receiver.decoding.lora.blocks import Block, decode_block
from rxd.receiver.decoding.lora.payloads import Choice, Posterior, block_weight, payload_of
from rxd.records import Outcome, Packet
from rxd.waveforms.lora import coding
from rxd.waveforms.lora.layout import Layout, Span

# A payload is published if its chance of being wrong is under this. Most lie far under it, so at the
# threshold of reception about 1 in 10,000 is wrong. Less loses weak frames: halving it costs 0.1 dB.
# `python -m benchmarks.wrong_payloads` counts both.
_MOST_RISK = 1.5e-3
# The same for a frame without a CRC. It has less to go on, and is held to 1 wrong in 1,000.
_MOST_UNCHECKED_RISK = 3e-3
# With no CRC, the parity must also fit this much better than free symbols. By Markov's inequality, other
# symbols then pass for a frame at most once in exp(this).
_UNCHECKED_NATS = 12.0
# A frame needs no search if every symbol's runner-up lies this far down and the hard decisions pass all
# checks. Another word changes two symbols or more, so it is under exp(-14), far below the risk allowed.
_CLEAR_NATS = 7.0
# One LDRO setting must fit this much better for the other to go untried. More costs time, less loses frames.
_LDRO_NATS = 8.0
_LDRO_SETTLED_NATS = 16.0  # at this lead no further block is compared


def read_body(symbols: Symbols, layouts: list[Layout], count: int) -> BodyReader:
    """Read the frame in one of `layouts`: without LDRO, with it, or both. `count` symbols are at hand."""
    yield np.ones(layouts[0].symbol_count - count, np.int64)
    count, best = layouts[0].symbol_count, None
    for layout, share in _likely_layouts(symbols, layouts):
        if layout.symbol_count > count:
            yield np.ones(layout.symbol_count - count, np.int64)
        for _ in symbols.passes():
            if reading := _read_clear(symbols, layout):
                return reading
            posterior = Posterior([_decode(symbols, span) for span in layout.spans], layout, share)
            if reading := _read_likeliest(symbols, posterior):
                return reading
            if best is None or posterior.fit_nats > best.fit_nats:
                best = posterior
    assert best, "a demodulator makes at least one pass"
    return _failure(symbols, best)


def _decode(symbols: Symbols, span: Span) -> Block:
    return decode_block(symbols.metrics(span.start, span.stop), span.rows, span.coding_rate)


def _clear_shifts(symbols: Symbols, layout: Layout) -> Ints | None:
    """The hard decisions, if none that carries data is in doubt."""
    values, deficits = symbols.likeliest(0, layout.symbol_count)
    return values[:, 0] if deficits[layout.spans[0].start :, 1].min() > _CLEAR_NATS else None


def _likely_layouts(symbols: Symbols, layouts: list[Layout]) -> list[tuple[Layout, float]]:
    """The layouts worth trying, shortest first, each with its probability. LDRO is never signalled."""
    if len(layouts) == 1:
        return [(layouts[0], 1.0)]
    (off, on), lead_nats = layouts, 0.0
    pairs = list(zip(off.spans[1:], on.spans[1:], strict=False))
    if off.header.crc and (clear := _clear_shifts(symbols, off)) is not None:
        shifts = clear.tolist()
        fits_off, fits_on = (
            all(coding.exact_word(shifts, off.sf, span) is not None for span in spans[:2])
            for spans in (off.spans[1:], on.spans[1 : len(off.spans)])
        )
        if fits_off != fits_on:
            return [(on if fits_on else off, 1.0)]
    for span_off, span_on in pairs:
        lead_nats += math.log(
            block_weight(_decode(symbols, span_on)) / block_weight(_decode(symbols, span_off))
        )
        if abs(lead_nats) > _LDRO_SETTLED_NATS:
            break
    share_on = 0.5 + 0.5 * math.tanh(lead_nats / 2)
    both = [(off, 1 - share_on), (on, share_on)]
    return both if off.header.crc and abs(lead_nats) < _LDRO_NATS else [both[lead_nats > 0]]


def _read_clear(symbols: Symbols, layout: Layout) -> Reading | None:
    """The short way for a strong frame, whose hard decisions are code words and pass the CRC."""
    if not layout.header.crc or (clear := _clear_shifts(symbols, layout)) is None:
        return None
    shifts, words = clear.tolist(), []
    for span in layout.spans:
        if (word := coding.exact_word(shifts, layout.sf, span)) is None:
            return None
        words.append(word)
    payload, syndrome = payload_of(words, layout)
    # Nobody has confirmed what chips send as the CRC of under two bytes, so a clear frame may do without.
    if syndrome and layout.header.length >= 2:
        return None
    return Reading(Outcome.DECODED, _packet(payload, layout, checked=not syndrome, corrected=0), clear.copy())


def _read_likeliest(symbols: Symbols, posterior: Posterior) -> Reading | None:
    """The likeliest payload, if it is sure enough to publish."""
    if posterior.layout.header.crc:
        choice = posterior.checked_choice
        return _reading(symbols, choice, posterior.layout) if choice and choice.risk < _MOST_RISK else None
    choice = posterior.unchecked_choice
    if choice.risk < _MOST_UNCHECKED_RISK and posterior.fit_nats > _UNCHECKED_NATS and symbols.is_present():
        return _reading(symbols, choice, posterior.layout)
    return None


def _reading(symbols: Symbols, choice: Choice, layout: Layout) -> Reading:
    heard = symbols.likeliest(0, layout.symbol_count)[0][:, 0]
    sent = heard[: layout.spans[0].start].tolist()
    for word, span in zip(choice.words, layout.spans, strict=True):
        nibbles = coding.unpack_nibbles(word, span.rows)
        sent += coding.encode_block(nibbles, layout.sf, span.rows, span.coding_rate)
    values, payload = np.array(sent), payload_of(choice.words, layout)[0]
    packet = _packet(payload, layout, checked=layout.header.crc, corrected=int(np.sum(heard != values)))
    return Reading(Outcome.DECODED, packet, values)


def _packet(payload: bytes, layout: Layout, *, checked: bool, corrected: int) -> Packet:
    rate = f"4/{4 + layout.header.coding_rate}"
    return Packet(payload, "ok" if checked else "none", 1, rate, corrected, layout.ldro)


def _failure(symbols: Symbols, posterior: Posterior) -> Reading:
    checked = posterior.checked_choice if posterior.layout.header.crc else None
    if checked and checked.risk > 0.5:  # it is likelier to have passed the CRC by chance
        checked = None
    if not symbols.is_present():
        outcome = Outcome.SIGNAL_LOST
    else:
        outcome = Outcome.BAD_CRC if posterior.layout.header.crc and not checked else Outcome.UNRELIABLE
    return Reading(outcome, damaged=posterior.damaged(checked or posterior.unchecked_choice))
