"""One receiver's stream as the application has it: the flow that it writes to, and the outcome."""

from inc_proto.errors import IncProtoError, InputError
from inc_proto.protocol.sending.flows.datagram_packets import DatagramPackets
from inc_proto.protocol.sending.flows.datagrams import DatagramFlow
from inc_proto.protocol.sending.flows.feed import FeedFlow, Viewer
from inc_proto.protocol.sending.flows.flow_queues import QueueRules
from inc_proto.protocol.sending.flows.private import PrivateFlow, Sequencing
from inc_proto.protocol.sending.flows.stream import StreamFlow
from inc_proto.protocol.sending.flows.viewer import ViewerFlow
from inc_proto.wire.extension import Status
from inc_proto.wire.frames import Outcome
from inc_proto.wire.records import MAX_RECORD
from inc_proto.wire.reports import Report


class Outbox:
    def __init__(self, sequencing: Sequencing, streams: int, record_size: int) -> None:
        self.sequencing, self.terms = sequencing, sequencing.terms
        self.features = self.terms.features
        self._stream = StreamFlow(sequencing, streams, record_size)
        self.flow: PrivateFlow = self._stream
        self._is_slow = record_size < MAX_RECORD
        self.reply = self.last_words = b""
        self.confirmed = False
        self.error: IncProtoError | None = None
        self.written = self.taken = 0  # Bytes, and those that the receiver's application has had.
        self.delivered_all = False  # When it failed, the receiver had every packet of those bytes.
        self._left_after: int | None = None  # Bytes taken, if it then left with no objection.

    @property
    def is_open(self) -> bool:
        return not self.confirmed and not self.error

    @property
    def in_use(self) -> bool:
        return self.written > 0 or self.flow is not self._stream

    @property
    def succeeded(self) -> bool:
        """The one rule: the receiver said, under its own key, that it took every byte."""
        return self.confirmed or (self._left_after == self.written and self.flow is self._stream)

    @property
    def progress(self) -> tuple[int, ...]:
        return self.delivered, self.sequencing.limit, self.taken

    @property
    def delivered(self) -> int:
        """Packets, a shared feed's among them."""
        viewed = self.flow.shared_packets if isinstance(self.flow, ViewerFlow) else 0
        return self.sequencing.next - self.sequencing.first - self.lacking + viewed

    @property
    def awaits_receiver(self) -> bool:
        """Whether all that is missing is the receiver's word: its outcome, or more room."""
        return self.flow.ended or self.sequencing.next == self.sequencing.limit

    @property
    def writable(self) -> bool:
        return self._stream.writable

    @property
    def undelivered(self) -> int:
        """About how many of the bytes written the receiver has yet to decode."""
        return self._stream.waiting + self.lacking * self.sequencing.packet_size

    @property
    def lacking(self) -> int:
        """Packets that were made, and have not arrived. A fast link counts all after a gap."""
        sequencing = self.sequencing
        unread = sequencing.next - sequencing.decoded
        if self._is_slow and self.is_open and self.flow is self._stream:
            return min(len(sequencing.queues.outstanding(sequencing.flow)[1]), unread)
        return unread

    def carry_datagrams(self, rules: QueueRules) -> DatagramPackets:
        """Make this a flow of datagrams. It must not have been used yet."""
        if self.in_use or self.flow.finishing:
            raise InputError("the stream is in use: it carries either bytes or datagrams")
        self.flow = datagrams = DatagramFlow(self.sequencing, rules)
        return datagrams.packets

    def view(self, feed: FeedFlow, now: float) -> Viewer:
        """Make its receiver a viewer of that feed. It must not have been used yet."""
        self.flow = flow = ViewerFlow(self.sequencing, feed, now)
        return flow.viewer

    def write(self, data: bytes) -> None:
        if self.flow is not self._stream:
            raise InputError("the stream carries datagrams")
        if self.flow.finishing:
            raise InputError("the stream is closed")
        if data:
            self._stream.write(data)
            self.written += len(data)

    def finish(self) -> None:
        self.flow.finish()

    def take_report(self, report: Report) -> None:
        self.taken = (report.status or {}).get(Status.TAKEN, self.taken)
        if report.outcome != Outcome.OPEN:
            self._left_after, self.last_words = report.left_after, report.note
        elif report.note:
            self.reply = report.note

    def settle(self, error: IncProtoError | None) -> None:
        self.error, self.confirmed = error, error is None
        if isinstance(self.flow, ViewerFlow):
            self.flow.leave()
        stream = self._stream
        self.delivered_all = not stream.waiting and self.sequencing.decoded >= stream.data_end
        stream.discard()
