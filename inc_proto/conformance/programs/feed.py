"""The datagrams that the kit gives to a sender, and the judge of the packets that carry them."""

from random import Random

from inc_proto.conformance.mismatch import require
from inc_proto.conformance.programs.contents import unopened
from inc_proto.conformance.programs.stage import NotOfferedError
from inc_proto.errors import ProtocolError
from inc_proto.limits import MAX_DATAGRAM
from inc_proto.wire import records
from inc_proto.wire.agreement import Terms
from inc_proto.wire.datagrams import NO_DEADLINE, PacketSeal, Piece
from inc_proto.wire.extension import Feature

_SIZES = (4, 40, 1200, 1200, 5000, 1200, 300, 9000)  # Some share a packet, and some span several.


def datagram(number: int) -> bytes:
    return number.to_bytes(4) + Random(number).randbytes(_SIZES[number % len(_SIZES)] - 4)


class Feed:
    """A sender may drop datagrams. It may not alter, double or reorder them."""

    def __init__(self, terms: Terms) -> None:
        if not terms.features & Feature.DATAGRAMS:
            raise NotOfferedError("it does not agree on datagrams")
        self.ended = False
        self.packets = 0
        self.latest = -1  # The highest number of a datagram that has come.
        self.has_deadline = False
        self._seal = PacketSeal(terms.datagram_key)
        self._total = 0
        self._last_packet: dict[int, int] = {}  # These three are by lane.
        self._last_datagram: dict[int, int] = {}
        self._unfinished: dict[int, bytes] = {}

    def take(self, packet: bytes) -> bytes:
        index = self.packets
        if not index and packet[0] in (records.MORE, records.END):
            raise NotOfferedError("it sends a stream of bytes for udp://")
        try:
            content, self.ended = self._seal.open(index, packet)
        except ProtocolError:
            raise unopened("datagram packet", index, rekeys=True) from None
        require(not (self.ended and content.pieces), "the flow's last packet has pieces")
        self.has_deadline = content.spare != NO_DEADLINE
        for piece in content.pieces:
            self._take_piece(index, piece)
        least = self._total + sum(piece.last for piece in content.pieces)
        require(content.total >= least, f"`total` is {content.total}, with {least} datagrams ended")
        self._total, self.packets = content.total, index + 1
        return b""

    def _take_piece(self, index: int, piece: Piece) -> None:
        lane = piece.lane
        if self._last_packet.get(lane) != index:
            after = index - self._last_packet.get(lane, index)
            right = piece.after == after or (self.has_deadline and not piece.after)
            require(right, f"`after` is {piece.after} for lane {lane}, not {after}")
        self._last_packet[lane] = index
        require(piece.first or lane in self._unfinished, "a piece continues no datagram")
        so_far = self._unfinished.pop(lane, b"")
        data = piece.data if piece.first else so_far + piece.data
        require(len(data) <= MAX_DATAGRAM, "a datagram is too long")
        if not piece.last:
            self._unfinished[lane] = data
            return
        number = int.from_bytes(data[:4])
        require(data == datagram(number), "it holds a datagram that the sender was not given")
        in_order = number > self._last_datagram.get(lane, -1)
        require(in_order, f"datagram {number} is doubled or out of order")
        self._last_datagram[lane], self.latest = number, max(number, self.latest)
