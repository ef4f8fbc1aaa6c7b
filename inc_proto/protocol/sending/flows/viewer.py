"""A viewer's own flow. Its one datagram is the ticket to a feed, and its end is the feed's."""

from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.sending.feedback.in_flight import Hearing
from inc_proto.protocol.sending.flows.datagram_packets import DatagramPackets
from inc_proto.protocol.sending.flows.datagrams import DatagramFlow
from inc_proto.protocol.sending.flows.feed import FeedFlow
from inc_proto.protocol.sending.flows.flow_queues import QueueRules
from inc_proto.protocol.sending.flows.private import Sequencing
from inc_proto.wire.broadcast import feed_ticket, viewer_key
from inc_proto.wire.reports import Report


class ViewerFlow(DatagramFlow):
    shares: FeedFlow

    def __init__(self, sequencing: Sequencing, feed: FeedFlow, now: float) -> None:
        super().__init__(sequencing, QueueRules())
        self.shares, self.viewer = feed, feed.join(sequencing.flow, sequencing.rtt, now)
        key = viewer_key(sequencing.terms.datagram_key)
        self.packets = DatagramPackets(key, sequencing.packet_size, QueueRules())
        self.packets.send(feed_ticket(feed.keys, feed.packet_size, self.viewer.first), now)
        self._is_closing = self._has_left = False
        self._answers = True

    @property
    def shared_packets(self) -> int:
        return self.viewer.next - self.viewer.first

    def finish(self) -> None:
        self._is_closing = True
        self.shares.end()

    def leave(self) -> None:
        if not self._has_left:
            self._has_left = True
            self.shares.leave(self.sequencing.flow)

    def goes_on(self, answers: bool) -> bool:
        """The feed does, if it has a deadline. The ticket waits for reports."""
        self._answers = answers
        return answers or self.shares.latency is not None

    def review(self, now: float) -> bool:
        if self._is_closing and not self.finishing:
            self.shares.review(now)
            if self.shares.has_served(self.viewer):
                super().finish()
        return self._answers and super().review(now)

    def due(self) -> float:
        return super().due() if self._answers else NEVER

    def take_report(self, report: Report, hearing: Hearing) -> None:
        super().take_report(report, hearing)
        if not self._has_left:
            self.shares.take_report(report, hearing)
