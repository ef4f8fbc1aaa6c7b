"""The protocol's decisions as typed events. Set the logger `inc_proto.trace` to `LEVEL` for them.

Each event is its record's `msg`. Times are the machine's own clock, in seconds. While the trace is
off, no event is made: each place that would make one first asks `is_on`.
"""

import logging
from functools import partial
from typing import NamedTuple

LEVEL = 5  # Below DEBUG, so that a program that logs everything else is not flooded.
_log = logging.getLogger("inc_proto.trace")
is_on = partial(_log.isEnabledFor, LEVEL)
emit = partial(_log.log, LEVEL)


class StateChanged(NamedTuple):
    now: float
    receiver: str
    state: str
    error: str | None


class Scheduled(NamedTuple):
    """So many frames from this number on were given to one operation."""

    now: float
    number: int
    frames: int
    operation: str
    mode: int


class BlockBegun(NamedTuple):
    """Packets were taken from the paper's operations for linear repair."""

    now: float
    flow: int
    first_sequence: int
    packets: int


class Polled(NamedTuple):
    now: float
    flows: int  # A bit mask.


class Reported(NamedTuple):
    """An ACK moved past so many frames. `rate` is the pace after it, in bits per second."""

    now: float
    receiver: str
    highest: int
    passed: int
    heard: int
    round_trip: float
    rate: float | None
