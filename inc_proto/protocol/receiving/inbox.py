"""One stream at a receiver: packets in, bytes or datagrams out, and what to tell the sender."""

import contextlib
from collections.abc import Mapping

from inc_proto.coding.reorder import ReorderBuffer
from inc_proto.errors import IncProtoError, ProtocolError
from inc_proto.limits import MAX_NOTE_BYTES, datagram_window, reorder_window
from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.receiving.datagram_inbox import DatagramInbox
from inc_proto.protocol.receiving.feed_inbox import FeedInbox
from inc_proto.protocol.receiving.parcels import ParcelStore
from inc_proto.wire.agreement import Terms
from inc_proto.wire.broadcast import read_feed_ticket, viewer_key
from inc_proto.wire.datagrams import PacketSeal
from inc_proto.wire.extension import SHARED_SHORTFALL, Feature
from inc_proto.wire.frames import Outcome
from inc_proto.wire.records import RecordReader

_PACKETS_PER_READ = 256  # Bounds the copies that one read makes.
_REST_OF_AN_ACK, _SHORT_NOTE = 56, 64  # Bytes. An ACK must fit where a packet does.


class Inbox:
    def __init__(self, terms: Terms, packet_size: int, first_sequence: int) -> None:
        self.terms, self.features, self.packet_size = terms, terms.features, packet_size
        self.datagrams: DatagramInbox | None = None  # Once a packet shows that it carries them.
        # A viewer's own datagrams are only its ticket, and the feed takes their place.
        self.feed: FeedInbox | None = None
        self._own: DatagramInbox | None = None
        self._is_viewer = False
        self.has_begun = False  # Whether any packet has come.
        self.parcels = ParcelStore(packet_size - SHARED_SHORTFALL)
        self._first = first_sequence
        self.packets = ReorderBuffer(first_sequence, reorder_window(packet_size))
        self.outcome = Outcome.OPEN
        self.error: IncProtoError | None = None
        self.news = False  # The sender should hear of a change at once.
        self._reader = RecordReader(terms.keys.stream, terms.extended)
        self._broken: ProtocolError | None = None
        self.longest_note = min(MAX_NOTE_BYTES, max(packet_size - _REST_OF_AN_ACK, _SHORT_NOTE))
        self._note = b""
        self._note_until = 0
        self.taken = 0  # Bytes that the application has had.
        self.left = False  # The stream failed only because the application stopped reading.

    @property
    def is_open(self) -> bool:
        return self.outcome is Outcome.OPEN and self.error is None

    def count_taken(self, size: int) -> None:
        self.taken += size

    @property
    def ended(self) -> bool:
        """Whether `read` has returned the stream's last byte."""
        return self.datagrams.ended if self.datagrams else self._reader.ended

    @property
    def readable(self) -> bool:
        return (self.datagrams or self.packets).readable

    @property
    def next(self) -> int:
        """The first packet that is still wanted."""
        return self._first + self._own.next if self._own else self.packets.next

    @property
    def limit(self) -> int:
        """The first for which there is no room."""
        if not self.has_begun and Feature.DATAGRAMS in self.features:
            return self._first + datagram_window(self.packet_size)  # A limit can never be lowered.
        return self._first + self._own.limit if self._own else self.packets.limit

    @property
    def note(self) -> bytes:
        """A reply is repeated until more of the stream shows that the sender has it."""
        pending = self.outcome is Outcome.FAILED or self.packets.next <= self._note_until
        return self._note if pending else b""

    def add(self, packets: Mapping[int, bytes], now: float) -> None:
        """Take packets by sequence number."""
        if not self.has_begun and (latest := max(packets)) >= self._first:
            self.has_begun = True
            self._look_for_datagrams(latest - self._first, packets[latest])
        if not self._own:
            self.packets.add(packets)
            return
        try:
            for sequence, payload in packets.items():
                self._own.add(sequence - self._first, payload, now)
            if self._is_viewer:
                self._follow_ticket(self._own)
        except ProtocolError as error:
            self.fail(error)

    def expire(self, now: float) -> None:
        try:
            if self.datagrams:
                self.datagrams.expire(now)
        except ProtocolError as error:
            self.fail(error)

    def deadline(self) -> float:
        return self.datagrams.deadline() if self.datagrams else NEVER

    def read(self) -> list[bytes]:
        """Some of the bytes that are ready, in order; none if more packets are needed."""
        if self._broken:
            raise self._broken
        try:
            while self.packets.readable:
                if plaintexts := self._reader.feed(self.packets.take(_PACKETS_PER_READ)):
                    return plaintexts
        except ProtocolError as error:
            self._broken = error  # What follows a forged record must not be read past it.
            self.fail(error)
            raise
        return []

    def reply(self, note: bytes) -> None:
        if self.outcome is Outcome.OPEN:
            self._note, self._note_until, self.news = note, self.packets.next, True

    def repeat_outcome(self) -> None:
        self.news = True

    def confirm(self) -> None:
        if self.outcome is Outcome.OPEN and self.error is None:
            self.outcome, self.news = Outcome.DONE, True

    def fail(self, error: IncProtoError, left: bool = False) -> None:
        """End the stream, and tell the sender why."""
        if self.outcome is Outcome.OPEN:
            self.left = left and self.error is None
            self.outcome, self.news = Outcome.FAILED, True
            self.error = self.error or error
            self._note = _shortened(str(error).encode(errors="replace"), self.longest_note)

    def _look_for_datagrams(self, index: int, packet: bytes) -> None:
        """Only a packet of datagrams opens under their key."""
        own = self.terms.datagram_key
        for feature, key in ((Feature.DATAGRAMS, own), (Feature.FEEDS, viewer_key(own))):
            if feature in self.features:
                with contextlib.suppress(ProtocolError):
                    PacketSeal(key).open(index, packet)
                    self.datagrams = self._own = DatagramInbox(
                        key, datagram_window(self.packet_size)
                    )
                    self._is_viewer = feature is Feature.FEEDS

    def _follow_ticket(self, own: DatagramInbox) -> None:
        if (tickets := own.read()) and not self.feed:
            ticket = read_feed_ticket(tickets[0], self.terms.datagram_key)
            self.datagrams = self.feed = FeedInbox(*ticket)
        if self.feed and own.ended:
            self.feed.finish()


def _shortened(reason: bytes, most: int) -> bytes:
    """A long path in the middle gives way, since the cause comes last."""
    half = most // 2 - 2
    return reason if len(reason) <= most else reason[:half] + b"..." + reason[-half:]
