"""One stream at the sender: bytes or datagrams in, encrypted packets out, and their fate."""

from collections import deque

from inc_proto.errors import IncProtoError, InputError
from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.sending.datagram_outbox import DatagramOutbox
from inc_proto.protocol.sending.lanes import FAIR_LATENCY
from inc_proto.protocol.sending.recent import RecentPackets
from inc_proto.wire.agreement import Terms
from inc_proto.wire.records import MAX_RECORD, RecordWriter

HIGH_WATER = 1 << 19  # A writer should pause while this many bytes wait.
_MOST_PIECES = 8192  # Each write costs some 400 bytes, however small.
# Seconds beyond the path's own, where nobody has asked for a latency. Less spends more spare slots.
_USUAL_DELAY_AIM = 0.05


class Outbox:
    def __init__(self, flow: int, terms: Terms, packet_size: int, first_sequence: int) -> None:
        self.flow, self.terms, self.features = flow, terms, terms.features
        self.datagrams: DatagramOutbox | None = None
        self.delay_aim = _USUAL_DELAY_AIM
        self.gives_up = False  # Packets that are later than `delay_aim` are of no use.
        self.is_bulk = True  # Airtime matters more to it than a round trip of a short path.
        self.recent = RecentPackets(first_sequence)
        self.recent_limit = 0  # So many of a byte stream's packets are kept for linear repair.
        self.first_sequence = first_sequence
        self.decoded = first_sequence  # The receiver has every packet below this ...
        self.limit = first_sequence  # ... and room for those below this.
        self.reply = self.last_words = b""
        self._sealed_last = False
        self.confirmed = False
        self.written = self.taken = 0  # Bytes, and those that the receiver's application has had.
        self.left_after: int | None = None  # So many, if it then left with no objection.
        self.delivered_all = False  # When it failed, the receiver had every packet of those bytes.
        self.error: IncProtoError | None = None
        # A short packet wastes part of a slot, so one is cut only when the flow has no other.
        self.may_cut_short = True
        self._writer = RecordWriter(terms.keys.stream, terms.extended)
        self._packet_size = packet_size
        self._next = self._data_end = first_sequence
        self._plain: deque[memoryview] = deque()
        self._plain_size = 0
        self._sealed, self._sealed_start = b"", 0
        self._finishing = False

    @property
    def is_open(self) -> bool:
        return not self.confirmed and not self.error

    @property
    def in_use(self) -> bool:
        return bool(self.written or self.datagrams)

    @property
    def succeeded(self) -> bool:
        """The one rule: the receiver said, under its own key, that it took every byte."""
        return self.confirmed or (self.left_after == self.written and not self.datagrams)

    @property
    def progress(self) -> tuple[int, ...]:
        return self.decoded, self.limit, self.taken

    @property
    def ended(self) -> bool:
        """Whether the last record has been sealed."""
        return self.datagrams.ended if self.datagrams else self._sealed_last

    @property
    def awaits_receiver(self) -> bool:
        """Whether all that is missing is the receiver's word: its outcome, or more room."""
        return self.ended or self._next == self.limit

    @property
    def buffered(self) -> int:
        return self._plain_size + len(self._sealed) - self._sealed_start

    @property
    def has_unsent(self) -> bool:
        waiting = self.datagrams.waiting if self.datagrams else self.buffered
        return waiting > 0 or (self._finishing and not self.ended)

    @property
    def writable(self) -> bool:
        return self.buffered < HIGH_WATER and len(self._plain) < _MOST_PIECES

    @property
    def undelivered(self) -> int:
        """About how many of the bytes written the receiver has yet to decode."""
        return self.buffered + (self._next - self.decoded) * self._packet_size

    def carry_datagrams(self, latency: float | None, fair: bool = False) -> DatagramOutbox:
        """Make this a stream of datagrams. It must not have been used yet."""
        if (
            self.datagrams
            or self._finishing
            or self.undelivered
            or self._next > self.first_sequence
        ):
            raise InputError("the stream is in use: it carries either bytes or datagrams")
        key, size = self.terms.datagram_key, self._packet_size
        self.datagrams = DatagramOutbox(key, size, latency, fair)
        if fair:  # The lanes have the other half, and hurry the sparse ones by themselves.
            self.delay_aim = (latency or FAIR_LATENCY) / 2
        else:
            self.delay_aim, self.gives_up = latency or _USUAL_DELAY_AIM, latency is not None
            self.is_bulk = False
        return self.datagrams

    def write(self, data: bytes) -> None:
        if self.datagrams:
            raise InputError("the stream carries datagrams")
        if self._finishing:
            raise InputError("the stream is closed")
        if data:
            self._plain.append(memoryview(data))
            self._plain_size += len(data)
            self.written += len(data)

    def finish(self) -> None:
        self._finishing = True
        if self.datagrams:
            self.datagrams.finish()

    def acknowledge(self, decoded: int, room: int) -> None:
        self.decoded = max(self.decoded, decoded)
        self.limit = max(self.limit, decoded + room)
        self.recent.forget_below(self.decoded)

    def discard(self, error: IncProtoError) -> None:
        self.error, self.delivered_all = error, not self.buffered and self.decoded >= self._data_end
        self._plain.clear()
        self._plain_size, self._sealed, self._sealed_start = 0, b"", 0

    def available(self, now: float) -> int:
        if self.datagrams:
            return min(self.datagrams.available(now), self.limit - self._next)
        waiting = self.buffered + (self._finishing and not self.ended)
        whole, rest = divmod(waiting, self._packet_size)
        short = rest > 0 and (self.may_cut_short or self._finishing)
        return min(whole + short, self.limit - self._next)

    def take(self, count: int, now: float) -> list[bytes]:
        count = min(count, self.available(now))
        if count <= 0:
            return []
        if self.datagrams:
            live = self.datagrams.take(count, now)
            for packet in live:
                self._next += 1
                # A receiver gives up a packet only for a later one, so the window's last must come.
                due = NEVER if self._next == self.limit else packet.due
                self.recent.add([packet.payload], packet.born, due)
            return [packet.payload for packet in live]
        packets = self._cut(count)
        if self.recent_limit:
            self.recent.add(packets, now)
            self.recent.forget_below(self._next - self.recent_limit)
        else:
            self.recent.skip(len(packets))
        return packets

    def take_urgent(self, now: float) -> list[bytes]:
        """The next packet, if it is to pass those that wait in the coder."""
        is_urgent = self.datagrams and self.datagrams.is_urgent(now)
        return self.take(1, now) if is_urgent else []

    def _cut(self, count: int) -> list[bytes]:
        size, has_data = self._packet_size, self.buffered > 0
        self._seal(count * size)
        sealed, start = self._sealed, self._sealed_start
        end = min(start + count * size, len(sealed))
        packets = [sealed[at : at + size] for at in range(start, end, size)]
        self._sealed_start = end
        self._next += len(packets)
        if has_data:
            self._data_end = self._next
        return packets

    def _seal(self, wanted: int) -> None:
        """Sealing waits until packets are wanted, so that small writes share a record."""
        have = len(self._sealed) - self._sealed_start
        if have >= wanted:
            return
        pieces = [self._sealed[self._sealed_start :]]
        while have < wanted and (self._plain or (self._finishing and not self.ended)):
            plaintext = self._next_plaintext()
            self._sealed_last = self._finishing and not self._plain
            header, body = self._writer.seal(plaintext, last=self._sealed_last)
            pieces += header, body
            have += len(header) + len(body)
        self._sealed, self._sealed_start = b"".join(pieces), 0

    def _next_plaintext(self) -> bytes | memoryview:
        pieces, room = [], MAX_RECORD
        while self._plain and room:
            piece = self._plain.popleft()
            if len(piece) > room:
                self._plain.appendleft(piece[room:])
            pieces.append(piece[:room])
            room -= len(pieces[-1])
        self._plain_size -= MAX_RECORD - room
        return pieces[0] if len(pieces) == 1 else b"".join(pieces)
