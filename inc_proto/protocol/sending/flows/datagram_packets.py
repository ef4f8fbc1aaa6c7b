"""Datagrams made into packets: small ones share a packet, and large ones span several."""

from typing import NamedTuple

from inc_proto.errors import InputError
from inc_proto.limits import MAX_DATAGRAM, MAX_LANES
from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.sending.flows.flow_queues import FlowQueues, QueueRules
from inc_proto.protocol.statistics import SentDatagrams
from inc_proto.wire.data import LOW_32
from inc_proto.wire.datagrams import (
    MAX_PIECES,
    NO_DEADLINE,
    PACKET_OVERHEAD,
    PIECE_OVERHEAD,
    Content,
    PacketSeal,
    Piece,
)

_FARTHEST = 0xFFFF  # For `after`. An earlier packet is outside every receiver's window.
_LONGEST_SPARE = 30  # Seconds. The packets' clock wraps at twice that.
_DELAY_MEMORY = 64  # Packets over which the queue's delay is averaged.


class LivePacket(NamedTuple):
    payload: bytes
    born: float  # When its oldest datagram was offered ...
    due: float  # ... and when that is too late to send.


class DatagramPackets:
    def __init__(self, key: bytes, packet_size: int, rules: QueueRules) -> None:
        self.counts = SentDatagrams()
        self.queue_delay = 0.0  # Seconds, lately.
        self.ended = False  # Whether the last packet has been made.
        self._lanes = FlowQueues(rules, self.counts)
        self._seal, self._room = PacketSeal(key), packet_size - PACKET_OVERHEAD
        # TCP would take each miss for congestion, so a fair flow has only a far deadline, if any.
        self._latency, self._fair = rules.lifetime if rules.fair else rules.latency, rules.fair
        self._index = 0
        self._latest: dict[int, int] = {}  # By lane, the last packet with a piece of it.
        self._finishing = False

    @property
    def waiting(self) -> int:
        return self._lanes.length

    def send(self, data: bytes, now: float, lane: int = 0) -> None:
        if self._finishing:
            raise InputError("the flow is closed")
        if len(data) > MAX_DATAGRAM:
            raise InputError(f"a datagram holds at most {MAX_DATAGRAM} bytes, not {len(data)}")
        if not isinstance(lane, int) or not 0 <= lane < MAX_LANES:
            raise InputError(f"a lane is 0 to {MAX_LANES - 1}, not {lane!r}")
        self._lanes.add(data, lane, now)

    def give_up_below(self, index: int) -> None:
        """A lane is not to wait for seconds for a packet that will never come."""
        if self._fair:
            self._latest = {lane: at for lane, at in self._latest.items() if at >= index}

    def finish(self) -> None:
        self._finishing = True

    def available(self, now: float) -> int:
        """About how many packets could be made; zero only if none."""
        if self._lanes.length and self._lanes.peek(now):
            return self._lanes.length + self._lanes.size // self._room
        return int(self._finishing and not self.ended)

    def is_urgent(self, now: float) -> bool:
        """Whether the next packet is of sparse lanes, which bulk ones should not hold up."""
        head = self._lanes.peek(now) if self._lanes.length else None
        return head is not None and head.sparse

    def take(self, count: int, now: float) -> list[LivePacket]:
        packets: list[LivePacket] = []
        while len(packets) < count and not self.ended:
            pieces, born = self._fill(now)
            if not pieces and not self._finishing:
                break
            self.ended = not pieces
            self.queue_delay += (now - born - self.queue_delay) / _DELAY_MEMORY
            due = born + self._latency if self._latency else NEVER
            left = round(1000 * min(max(due - now, 0), _LONGEST_SPARE))
            spare = left if self._latency else NO_DEADLINE
            total = self.counts.sent + self.counts.late + self.counts.dropped
            content = Content(int(1000 * now) & 0xFFFF, spare, total & LOW_32, pieces)
            payload = self._seal.seal(self._index, content, self.ended)
            packets.append(LivePacket(payload, born, NEVER if self.ended else due))
            self._index += 1
        self._seal.forget_below(self._index)
        return packets

    def _fill(self, now: float) -> tuple[list[Piece], float]:
        pieces, born, room, sparse = list[Piece](), now, self._room - PIECE_OVERHEAD, False
        while room > 0 and len(pieces) < MAX_PIECES and (head := self._lanes.peek(now)):
            size = len(head.data)
            fits_the_next = room < size <= self._room - PIECE_OVERHEAD and not head.begun
            if fits_the_next or (sparse and not head.sparse):
                break
            self._lanes.take(min(size, room))
            after = self._index - self._latest.get(head.lane, self._index)
            after = after if after <= _FARTHEST else 0
            pieces.append(Piece(head.lane, after, not head.begun, size <= room, head.data[:room]))
            self._latest[head.lane] = self._index
            self.counts.sent += size <= room
            born, room, sparse = min(born, head.born), room - size - PIECE_OVERHEAD, head.sparse
        return pieces, born
