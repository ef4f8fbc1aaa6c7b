"""A flow: packets for a set of receivers. Streams, datagrams and shared content are its kinds.

Packets reach the air in two ways. The coder takes them one by one for the paper's operations, which
spend the least airtime but wait for feedback. Or the flow makes them into blocks for linear repair.
"""

from collections.abc import Iterable

from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.sending.feedback.in_flight import Hearing
from inc_proto.protocol.sending.flows.blocks import Block, Listening
from inc_proto.wire.reports import Report

# A block, and whether to send enough to make a miss unlikely, rather than enough on average.
Request = tuple[Block, bool]


class Flow:
    receivers: int  # A bit mask.
    latency: float | None = None  # Of a live flow: the delay that it may have beyond the path's.
    has_ample_airtime = False  # The link is far from full, as the scheduler last found.
    shares: "Flow | None" = None  # A flow for many, which is served while this one is.
    # Whether its frames are to be reported on soon after they go. If not, it sets `wants_reports`.
    reports_at_once, wants_reports = True, False

    def available(self, now: float) -> int:
        """About how many packets the coder could take; zero only if none."""
        return 0

    def take(self, count: int, now: float) -> list[bytes]:
        """Up to so many packets, for the coder."""
        return []

    def review(self, now: float) -> bool:
        """Let go of what is too late. False if `requests` would have nothing."""
        raise NotImplementedError

    def requests(self, listening: Listening, idle: bool, now: float) -> Iterable[Request]:
        """Its blocks, most pressing first. With `idle`, nothing else wants the airtime."""
        raise NotImplementedError

    def due(self) -> float:
        """When it will have new requests for idle airtime, if no report comes before."""
        return NEVER

    def take_report(self, report: Report, hearing: Hearing) -> None:
        """What one of its receivers has said."""
        raise NotImplementedError
