"""Feed the fresh queues. A file has no arrival process, so this one decides who gets airtime.

The rule: all receivers are sent packets at the same rate, except that none may cost more than
1.5 times the airtime of the best one. A share that a flow does not use goes to the others.
"""

from collections.abc import Callable, Mapping
from typing import Protocol

from inc_proto.coding.backlog import Backlog
from inc_proto.scheduling.planner import Planner

MAX_AIRTIME_RATIO = 1.5
# Where the sender picks its moments, a weak receiver gains most while the strong are still there.
OPPORTUNISTIC_AIRTIME_RATIO = 3
_LEAST_LIVE_LEVEL = 8  # With fewer, two flows seldom have a repair waiting at the same time.


def fresh_level(planner: Planner, feedback_lag: float) -> int:
    """Fresh packets to keep for each flow; the other queues settle at lengths in proportion.

    Long queues ride out late feedback and offer more sums, but must be drained at the end.
    """
    if planner.varies:
        return 128 + int(feedback_lag / 3)
    level = min(32 << len(planner.flows), 1024) if planner.grouped else 128
    return level + int(feedback_lag / 8)


def patience_at(level: int) -> int:
    """By how many packets an old one may be passed before it is sent, with or without a partner."""
    return 4 * level + 1024


def fresh_price(planner: Planner, level: int) -> int:
    """More keeps a short transfer's gain to its end; less lets real queues correct choices sooner.

    In a group it also holds repairs back until there are many to sum.
    """
    return level if planner.grouped else 5 * level // 2 if planner.varies else 0


def live_level(delay_aim: float, frame_rate: float, flows: int) -> int:
    """`fresh_level` for datagrams: all fresh queues together take a quarter of their time."""
    return min(max(int(delay_aim * frame_rate / (4 * flows)), _LEAST_LIVE_LEVEL), 128)


class Source(Protocol):
    def available(self, now: float) -> int:
        """About how many packets could be taken now; zero only if none."""

    def take(self, count: int, now: float) -> list[bytes]:
        """Up to so many packets."""


class Admission:
    def __init__(self, backlog: Backlog) -> None:
        # Packets that each flow was offered and could not supply: the planner's boost.
        self.credit = [0.0] * backlog.receivers
        self._backlog = backlog
        self._shares = [1.0] * backlog.receivers

    def set_shares(
        self, goodput: Callable[[int], float], flows: list[int], ratio: float = MAX_AIRTIME_RATIO
    ) -> None:
        delivery = {flow: goodput(flow) for flow in flows}
        best = max(delivery.values(), default=1.0)
        for flow in flows:
            self._shares[flow] = min(1.0, ratio * delivery[flow] / best)

    def refill(self, sources: Mapping[int, Source], level: int, now: float) -> None:
        """Admit by shares until the busy flows have `level` fresh packets each, on average."""
        backlog, credit = self._backlog, self.credit
        supplying = [flow for flow, source in sources.items() if source.available(now)]
        if not supplying:
            return
        if not any(map(backlog.has_work, sources)):
            credit[:] = [0.0] * len(credit)  # Old credit would let one flow run ahead alone.
        busy = {flow for flow in sources if flow in supplying or backlog.has_work(flow)}
        room = sum(level - len(backlog.fresh[flow]) - credit[flow] for flow in busy)
        if room > 0:
            for_each_share = room / sum(self._shares[flow] for flow in busy)
            for flow in sources:
                credit[flow] += for_each_share * self._shares[flow]
                if flow not in busy:
                    credit[flow] = min(credit[flow], 2 * level)
        for flow in supplying:
            if credit[flow] >= 1:
                payloads = sources[flow].take(int(credit[flow]), now)
                backlog.admit(flow, payloads)
                credit[flow] -= len(payloads)
