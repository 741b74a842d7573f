"""How much the receiver spends on each burst."""

from enum import Enum, auto


class Effort(Enum):
    # The steady model alone, with no cancellation. This is for a live receiver that has fallen behind, and
    # for a search, whose channels overlap so much that one strong frame gives dozens of false bursts.
    GLANCE = auto()
    FULL = auto()
    DETAILED = auto()  # A burst also keeps its inner signals, and a long preamble is counted to its start.
