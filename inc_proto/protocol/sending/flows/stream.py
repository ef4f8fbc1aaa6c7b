"""A stream of bytes at the sender: encrypted as records, and cut into packets."""

from collections import deque

from inc_proto.limits import LONG_PATH, MAX_WINDOW
from inc_proto.protocol.sending.flows.private import PrivateFlow, Sequencing
from inc_proto.wire.records import RecordWriter

HIGH_WATER = 1 << 19  # A writer should pause while this many bytes wait.
_MOST_PIECES = 8192  # Each write costs some 400 bytes, however small.
_RECENT_PACKETS = (
    8192  # Kept for linear repair, over all streams. A longer tail waits for feedback.
)


class StreamFlow(PrivateFlow):
    def __init__(self, sequencing: Sequencing, streams: int, record_size: int) -> None:
        super().__init__(sequencing)
        self._record_size = record_size
        self.data_end = sequencing.first  # The packets from here on hold none of the bytes written.
        self._writer = RecordWriter(sequencing.terms.keys.stream, sequencing.terms.extended)
        self._plain: deque[memoryview] = deque()
        self._plain_size = 0
        self._sealed, self._sealed_start = b"", 0
        keeps = self._can_repair and sequencing.rtt.least >= LONG_PATH
        self._most_recent = max(_RECENT_PACKETS // streams, MAX_WINDOW) if keeps else 0

    @property
    def waiting(self) -> int:
        return self._plain_size + len(self._sealed) - self._sealed_start

    @property
    def writable(self) -> bool:
        return self.waiting < HIGH_WATER and len(self._plain) < _MOST_PIECES

    def write(self, data: bytes) -> None:
        self._plain.append(memoryview(data))
        self._plain_size += len(data)

    def discard(self) -> None:
        self._plain.clear()
        self._plain_size, self._sealed, self._sealed_start = 0, b"", 0

    def available(self, now: float) -> int:
        sequencing = self.sequencing
        waiting = self.waiting + (self.finishing and not self.ended)
        whole, rest = divmod(waiting, sequencing.packet_size)
        short = rest > 0 and (self.may_cut_short or self.finishing)
        return min(whole + short, sequencing.limit - sequencing.next)

    def take(self, count: int, now: float) -> list[bytes]:
        if (count := min(count, self.available(now))) <= 0:
            return []
        sequencing, has_data = self.sequencing, self.waiting > 0
        size = sequencing.packet_size
        self._seal(count * size)
        sealed, start = self._sealed, self._sealed_start
        self._sealed_start = end = min(start + count * size, len(sealed))
        packets = [sealed[at : at + size] for at in range(start, end, size)]
        sequencing.next += len(packets)
        if has_data:
            self.data_end = sequencing.next
        if self._most_recent:
            self._recent.add(packets, now)
            self._recent.forget_below(sequencing.next - self._most_recent)
        return packets

    def _seal(self, wanted: int) -> None:
        """Sealing waits until packets are wanted, so that small writes share a record."""
        have = len(self._sealed) - self._sealed_start
        if have >= wanted:
            return
        pieces = [self._sealed[self._sealed_start :]]
        while have < wanted and (self._plain or (self.finishing and not self.ended)):
            plaintext = self._next_plaintext()
            self.ended = self.finishing and not self._plain
            header, body = self._writer.seal(plaintext, last=self.ended)
            pieces += header, body
            have += len(header) + len(body)
        self._sealed, self._sealed_start = b"".join(pieces), 0

    def _next_plaintext(self) -> bytes | memoryview:
        pieces, room = [], self._record_size
        while self._plain and room:
            piece = self._plain.popleft()
            if len(piece) > room:
                self._plain.appendleft(piece[room:])
            pieces.append(piece[:room])
            room -= len(pieces[-1])
        self._plain_size -= self._record_size - room
        return pieces[0] if len(pieces) == 1 else b"".join(pieces)
