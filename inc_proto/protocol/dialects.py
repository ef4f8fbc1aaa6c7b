"""All that is done differently for a peer of release 0.1. A stream's terms choose, once."""

from collections.abc import Iterable
from typing import NamedTuple

from inc_proto.protocol.machine import NEVER
from inc_proto.wire.agreement import Terms


class Dialect(NamedTuple):
    # Whether it knows the extended frames. If not, it reports them as lost, only a poll of everyone
    # reaches it, and it acknowledges whatever it hears, as nobody can ask it by name.
    extended: bool
    keep_alive_share: (
        float  # Of the usual time between polls: a lost one cannot be repeated as soon.
    )
    prune_spacing: int  # More saves CPU time at both ends, and costs receivers memory.
    # It reports only when it hears a frame that it knows, and all others wait for that.
    longest_unknown_run: float
    news_repeats: int  # Of an ACK with news. An extended sender's polls make up for the rest.


EXTENDED = Dialect(True, 1, 2, NEVER, 3)
VERSION_1 = Dialect(False, 0.5, 1, 8, 12)


def dialect_of(terms: Terms) -> Dialect:
    return EXTENDED if terms.features else VERSION_1


def common_dialect(dialects: Iterable[Dialect]) -> Dialect:
    return VERSION_1 if VERSION_1 in dialects else EXTENDED
