"""What a source or a recording hands to the pipeline."""

from dataclasses import dataclass

from rxd.arrays import Samples


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive samples at full scale 1.0. They stay valid until the next read."""

    samples: Samples  # empty after a timeout
    lost_before: int | None = 0  # samples missing just before these; None: some, of unknown number
