"""A feed for many, at one viewer or listener. It waits for nobody, so this end must keep up."""

import contextlib

from inc_proto.coding.packets import nearest
from inc_proto.errors import ProtocolError
from inc_proto.limits import MAX_WINDOW, feed_history
from inc_proto.protocol.receiving.datagram_inbox import DatagramInbox
from inc_proto.protocol.receiving.repair import RepairDecoder
from inc_proto.wire.broadcast import FeedSeal, ReadingKeys
from inc_proto.wire.extension import Feed


class FeedInbox(DatagramInbox):
    def __init__(self, keys: ReadingKeys, packet_size: int, first: int) -> None:
        super().__init__(keys.secret, feed_history(packet_size) + MAX_WINDOW)
        self._seal, self._packet_size = FeedSeal(keys), packet_size
        self.next = self._read_to = first
        self._repair = RepairDecoder(first)
        self._has_counted = False

    def take(self, frame: Feed, number: int, now: float) -> bool:
        """False if there is no room. A packet that is not the sender's raises ProtocolError."""
        if len(frame.payload) > self._packet_size:
            raise ProtocolError("a payload is longer than the feed's packets")
        first, revealed = nearest(frame.start, self.next, 32), None
        if first < 0:
            raise ProtocolError("no such packet")
        if not frame.last:
            self._add(first, frame.payload, now)
            revealed = self._repair.learn({first: frame.payload} if first < self.limit else {})
        elif first + frame.last < self.limit:
            revealed = self._repair.add(first, frame.last + 1, number, frame.payload)
        for index, packet in revealed or ():
            with contextlib.suppress(ProtocolError):  # Another viewer has forged a sum.
                self._add(index, packet, now)
        self._repair.follow(self.next)
        return revealed is not None

    def finish(self) -> None:
        """What is missing now will never come."""
        self._advance(max(self._early, default=0))
        self._end = self.next - 1

    def _add(self, index: int, packet: bytes, now: float) -> None:
        if self.limit <= index < self._end:
            self._seal.open(index, packet)
            while unread := len(self.read()):  # The reader has stalled.
                self.counts.delivered -= unread
                self.counts.dropped += unread
            self._advance(index + 1 - self._window)
            self._read_to = self.next
        self.add(index, packet, now)

    def _advance(self, given_up_below: int) -> None:
        """Datagrams from before it came are not counted as dropped."""
        if not self._has_counted and self._early:
            total, ended = self._early[earliest := min(self._early)]
            self._total, self._has_counted = (
                total - ended,
                earliest <= max(self.next, given_up_below),
            )
        super()._advance(given_up_below)
