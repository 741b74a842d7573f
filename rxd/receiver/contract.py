"""The contract between the one receiver and a waveform."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from rxd.arrays import Floats, Ints, Samples, Singles
from rxd.channel import WaveformName
from rxd.dsp.chirps import Transmission
from rxd.dsp.pulse import Pulse
from rxd.records import Damaged, Outcome, Packet


@dataclass(frozen=True, slots=True)
class Preamble:
    """Where the known chirps lie, in symbols from the first data symbol."""

    up_stop: float
    down_start: float
    down_count: int
    sync_count: int = 0  # chirps of unknown shift after the up-chirps
    least_up_count: int = 8  # below 8, the sender chooses how many up-chirps there are


class ShiftGrids(NamedTuple):
    """One way in which a frame's shifts may be spaced: each is `offset` plus a multiple of a step."""

    offset: int
    header_step: int  # in the symbols of `first_orders`
    body_step: int


class Symbols(Protocol):
    """A burst's data symbols as the receiver demodulates them. A value is a shift followed by phase bits."""

    has_phase: bool

    def metrics(self, start: int, stop: int) -> Singles:
        """`[symbol, value]`: the log-likelihood ratio against noise. An erased symbol's are all near 0."""

    def likeliest(self, start: int, stop: int) -> tuple[Ints, Floats]:
        """Each symbol's few best values, and how many nats each lies below the first."""

    def assume(self, start: int, values: Ints, probabilities: Floats) -> None:
        """Tell synchronisation what the decoder believes of the symbols from `start` on. 0 is no advice."""

    def passes(self) -> Iterator[None]:
        """Refine synchronisation before each step. Stop at the first that decodes."""

    def is_present(self) -> bool:
        """Whether the signal lasted through all the symbols."""


@dataclass(frozen=True, slots=True)
class Reading:
    """What a frame decoder made of a burst."""

    outcome: Outcome
    packet: Packet | None = None
    values: Ints | None = None  # of every data symbol, as sent
    damaged: Damaged | None = None  # the best guess at a payload that failed its checks


class Task:
    """Heavy work that touches only its own burst, so that a live receiver can run it on another thread.

    Whoever resumes the reader may first call `run` or `give_up`. Otherwise the reader runs it then.
    """

    def __init__(self, work: Callable[[], None]) -> None:
        self._work: Callable[[], None] | None = work
        self._error: Exception | None = None
        self._given_up = False

    def run(self) -> None:
        """Do the work, unless it is done or given up. An error is kept for the reader."""
        work, self._work = self._work, None
        try:
            if work:
                work()
        except Exception as error:
            self._error = error

    def give_up(self) -> None:
        """Drop the work, unless it has begun. The frame then ends as `Outcome.GAVE_UP`."""
        if self._work:
            self._work, self._given_up = None, True

    def finish(self) -> bool:
        """For the reader: whether the work was done, now if not before. Raises what the work raised."""
        self.run()
        if self._error:
            raise self._error
        return not self._given_up


# A body's reader yields the PSK order of each further run of symbols that it needs, and is resumed once
# they are demodulated. It may also yield a task.
BodyReader = Generator[Ints | Task, None, Reading]


@dataclass(frozen=True, slots=True)
class Header:
    """What the first symbols say. The receiver compares its guesses at a burst by these."""

    log_likelihood: float  # of the first symbols under this header, against noise
    body: BodyReader | None  # None if no valid header fits
    checked: bool = True  # false where any symbols would do, so that the preamble is the only evidence


class Waveform(Protocol):
    """One waveform at one spreading factor, with a channel's options."""

    @property
    def name(self) -> WaveformName: ...
    @property
    def sf(self) -> int: ...
    @property
    def preamble(self) -> Preamble: ...
    @property
    def matched_pulse(self) -> Pulse: ...
    @property
    def first_orders(self) -> Ints:
        """The PSK orders of the symbols that `read_header` needs."""

    @property
    def phase_laws(self) -> Sequence[Samples]:
        """Each way in which transmitters set a data symbol's phase, as a phasor for each shift."""

    @property
    def shift_grids(self) -> Sequence[ShiftGrids]:
        """Each way in which the data symbols' shifts may be spaced."""

    def read_sync(self, metrics: Singles) -> "Sync | None":
        """Read the sync chirps from their `[chirp, shift]` log-likelihood ratios."""

    def read_header(self, symbols: Symbols) -> Header: ...

    def rebuild(self, values: Ints, orders: Ints, up_count: int, sync: "Sync | None") -> Transmission:
        """The burst that sent these data symbols, up to each chirp's phase."""


@dataclass(frozen=True, slots=True)
class Sync:
    """A LoRa sync word as it was read."""

    word: int
    shifts: tuple[int, ...]  # of its chirps
    log_likelihood: float  # against noise, with the word's prior
    wanted: bool  # whether the channel listens for this word
