"""A flow of datagrams at a receiver: each is handed on once its lane allows, or is given up."""

from heapq import heappop, heappush
from typing import NamedTuple

from inc_proto.coding.packets import nearest
from inc_proto.errors import ProtocolError
from inc_proto.limits import MAX_DATAGRAM
from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.receiving.unread import Unread
from inc_proto.protocol.statistics import ReceivedDatagrams
from inc_proto.wire.data import LOW_32
from inc_proto.wire.datagrams import NO_DEADLINE, Content, PacketSeal, Piece

# The share of its spare time that a packet waits for an earlier one. The rest is for timers.
_PATIENCE = 0.95
# Seconds. The path's own delay is the least seen in this long or twice as long. Less follows a
# longer route sooner; more is not fooled by a queue that lasts.
_PATH_MEMORY = 30.0
_ALL_LATE = 1.0  # Seconds. If no packet is in time for so long, the route has changed.
# A piece or a datagram costs up to 500 bytes as an object, and a window can hold half a million.
# Beyond so many that wait, a packet stays sealed until its turn, and its lanes pass no loss.
_MOST_WAITING = 8192
_GRACE = 1.0  # Seconds beyond its time that a datagram waits for its reader.


class _Run(NamedTuple):
    """The pieces of one lane in one packet."""

    packet: int
    pieces: list[Piece]
    late: bool


class _PathDelay:
    """Our clock less the sender's, in milliseconds, for a packet that met no delay but the path."""

    def __init__(self) -> None:
        self._least: list[int] = []  # In this period, and in the one before.
        self._renew_at = -NEVER
        self._late_since = NEVER

    def excess(self, clock: int, spare: float, now: float) -> float:
        """The seconds by which this packet took longer."""
        offset = nearest(int(1000 * now) - clock, self._least[0] if self._least else 0, 16)
        if now >= self._renew_at:
            self._least, self._renew_at = [offset, *self._least[:1]], now + _PATH_MEMORY
        self._least[0] = min(self._least[0], offset)
        excess = (offset - min(self._least)) / 1000
        self._late_since = min(self._late_since, now) if excess > spare else NEVER
        if now > self._late_since + _ALL_LATE + spare:
            self._least, self._late_since = [offset], NEVER
        return excess


class DatagramInbox:
    """Packets are named by their index in the flow."""

    def __init__(self, key: bytes, window: int) -> None:
        self.counts = ReceivedDatagrams()
        self.next = 0  # Every earlier packet has come, or has been given up.
        self.latency: float | None = None  # The most spare time that a packet has had.
        self._seal, self._window, self._path = PacketSeal(key), window, _PathDelay()
        self._read_to = self._total = 0
        self._end: float = NEVER
        self._due = NEVER  # Of the latest packet to come.
        self._early: dict[int, tuple[int, int]] = {}  # Its `total`, and the datagrams that it ends.
        self._deadlines: list[tuple[float, int]] = []  # A heap of those packets.
        self._waiting: dict[int, dict[int, _Run]] = {}  # By the packet awaited, then by lane.
        self._waiting_pieces = 0
        self._sealed: dict[int, tuple[bytes, bool]] = {}  # And whether it was late.
        self._handed: dict[int, int] = {}  # By lane, its last packet that was handed on.
        self._unfinished: dict[int, bytearray] = {}
        self._ready = Unread()

    @property
    def limit(self) -> int:
        """The first packet for which there is no room."""
        return (self._read_to if self.readable else self.next) + self._window

    @property
    def readable(self) -> bool:
        return bool(self._ready)

    @property
    def ended(self) -> bool:
        """Whether `read` has returned the last datagram."""
        return self.next > self._end and not self.readable

    def add(self, index: int, packet: bytes, now: float) -> None:
        """Raises ProtocolError for a packet that is not one of this flow's."""
        if not self.next <= index < min(self.limit, self._end) or index in self._early:
            return
        content, is_last = self._seal.open(index, packet)
        self._end = index if is_last else self._end
        self._early[index] = content.total, sum(piece.last for piece in content.pieces)
        late = self._watch(index, content, now)
        if self._waiting_pieces < _MOST_WAITING:
            self._sort(index, content, late)
        else:
            self._sealed[index] = packet, late
        self._advance(self.next)

    def expire(self, now: float) -> None:
        """Give up the packets that a later one can wait for no longer, and what is long unread."""
        while self.deadline() <= now:
            self._advance(self._deadlines[0][1])
        stale = self._ready.drop_stale(now)
        self.counts.delivered -= stale
        self.counts.late += stale

    def deadline(self) -> float:
        while self._deadlines and self._deadlines[0][1] < self.next:
            heappop(self._deadlines)
        return self._deadlines[0][0] if self._deadlines else NEVER

    def read(self, most: int | None = None) -> list[bytes]:
        """The datagrams that are ready, or the first few thousand of them."""
        return self._ready.take(most)

    def _sort(self, index: int, content: Content, late: bool) -> None:
        """Hand on the pieces of each lane, or leave them to wait for its earlier ones."""
        lanes: dict[int, list[Piece]] = {}
        for piece in content.pieces:
            lanes.setdefault(piece.lane, []).append(piece)
        for lane, pieces in lanes.items():
            awaited, run = index - pieces[0].after, _Run(index, pieces, late)
            if self.next <= awaited < index and self._handed.get(lane) != awaited:
                self._waiting.setdefault(awaited, {})[lane] = run
                self._waiting_pieces += len(pieces)
            else:
                self._hand_on(lane, run)

    def _watch(self, index: int, content: Content, now: float) -> bool:
        """Note when the packet is due, and say whether that is past."""
        if content.spare == NO_DEADLINE:
            self._due = NEVER
            return False
        spare = content.spare / 1000
        self.latency = max(self.latency or 0, spare)
        excess = self._path.excess(content.clock, spare, now)
        if index > self.next:
            heappush(self._deadlines, (now + _PATIENCE * spare - excess, index))
        self._due = now + spare - excess
        return excess > spare

    def _advance(self, given_up_below: int) -> None:
        while self.next < given_up_below or self.next in self._early:
            if early := self._early.pop(self.next, None):
                total, ended = early
                self.counts.dropped += max(((total - self._total) & LOW_32) - ended, 0)
                self._total = total
            if sealed := self._sealed.pop(self.next, None):
                self._sort(self.next, self._seal.open(self.next, sealed[0])[0], sealed[1])
            for lane, run in self._waiting.pop(self.next, {}).items():
                self._waiting_pieces -= len(run.pieces)
                self._hand_on(lane, run)
            self.next += 1
        self._seal.forget_below(self.next)

    def _hand_on(self, lane: int, run: _Run | None) -> None:
        if not self.readable:
            self._read_to = self.next
        while run:
            if self._handed.get(lane) != run.packet - run.pieces[0].after:
                self._unfinished.pop(lane, None)  # A piece of it was given up.
            self._handed[lane] = run.packet
            for piece in run.pieces:
                self._assemble(piece, run.late)
            if run := self._waiting.get(run.packet, {}).pop(lane, None):
                self._waiting_pieces -= len(run.pieces)

    def _assemble(self, piece: Piece, late: bool) -> None:
        so_far = self._unfinished.pop(piece.lane, None)
        if piece.first and piece.last:
            self._finish(piece.data, late)
        elif not piece.first and so_far is None:
            self.counts.dropped += piece.last
        else:
            whole = bytearray() if piece.first or so_far is None else so_far
            whole += piece.data
            if len(whole) > MAX_DATAGRAM:
                raise ProtocolError(f"a datagram is longer than {MAX_DATAGRAM} bytes")
            if piece.last:
                self._finish(bytes(whole), late)
            else:
                self._unfinished[piece.lane] = whole

    def _finish(self, datagram: bytes, late: bool) -> None:
        if late:
            self.counts.late += 1
        else:
            self.counts.delivered += 1
            self._ready.add(datagram, self._due + _GRACE)
