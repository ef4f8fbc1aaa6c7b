"""The packets of a flow of datagrams. Each is sealed by itself, so that any can be given up."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from construct import (
    BitsInteger,
    BitStruct,
    Bytes,
    Flag,
    GreedyRange,
    Int8ub,
    Int16ub,
    Int32ub,
    OneOf,
    Struct,
    len_,
    this,
)
from cryptography.exceptions import InvalidTag

from inc_proto.errors import ProtocolError
from inc_proto.wire.cleartext import Cipher, cipher_for
from inc_proto.wire.frames import GCM_TAG_SIZE, rule, struct_code
from inc_proto.wire.noise import rekey
from inc_proto.wire.records import REKEY_EVERY
from inc_proto.wire.sealing import GCM_NONCE_SIZE, unopened

MORE, END = 3, 4  # A byte stream's records are 1 and 2.
NO_DEADLINE = 0xFFFF
MAX_PIECES = 32  # In one packet. It bounds what a window of tiny datagrams costs in memory.

DATAGRAM_PACKET = Struct(
    "type" / OneOf(Int8ub, (MORE, END)) * "3: more follows; 4: the flow's last packet",
    "length" / Int16ub * "Bytes of plaintext",
    "ciphertext" / Bytes(this.length) * "DATAGRAM_CONTENT, encrypted",
    "tag" / Bytes(GCM_TAG_SIZE) * "AES-GCM tag",
)

PIECE_FLAGS = BitStruct(
    "first" / Flag * "It begins a datagram",
    "last" / Flag * "It ends a datagram",
    "size" / BitsInteger(14) * "Bytes of data",
)

PIECE = Struct(
    "lane" / Int8ub * "Each lane's datagrams are in order",
    "after" / Int16ub * "How many packets back the last piece of this lane was; 0 for none",
    "flags" / PIECE_FLAGS * "PIECE_FLAGS",
    "data" / Bytes(this.flags.size) * "`size` bytes",
)

DATAGRAM_CONTENT = Struct(
    "clock" / Int16ub * "The sender's time when it made the packet, in milliseconds, wrapping",
    "spare" / Int16ub * "Milliseconds of latency that were then left; 65535 for no deadline",
    "total" / Int32ub * "Datagrams ended in this or an earlier packet, or never sent; wrapping",
    "pieces" / GreedyRange(PIECE) * "PIECE to the end, at most 32",
    rule(len_(this.pieces) <= MAX_PIECES, "over 32 pieces"),
)

# As for DATA, packets go through `struct`, and a test holds the two ways equal.
_HEADER = struct.Struct(">" + "".join(map(struct_code, DATAGRAM_PACKET.subcons[:2])))
_CONTENT = struct.Struct(">" + "".join(map(struct_code, DATAGRAM_CONTENT.subcons[:3])))
_PIECE = struct.Struct(">" + "".join(map(struct_code, PIECE.subcons[:2])) + "H")
_FIRST, _LAST = 1 << 15, 1 << 14
PACKET_OVERHEAD, PIECE_OVERHEAD = _HEADER.size + _CONTENT.size + GCM_TAG_SIZE, _PIECE.size


class Piece(NamedTuple):
    lane: int
    after: int
    first: bool
    last: bool
    data: bytes


class Content(NamedTuple):
    clock: int
    spare: int
    total: int
    pieces: Sequence[Piece]

    def build(self) -> bytes:
        parts = [_CONTENT.pack(self.clock, self.spare, self.total)]
        for lane, after, first, last, data in self.pieces:
            parts += _PIECE.pack(lane, after, first * _FIRST | last * _LAST | len(data)), data
        return b"".join(parts)


def parse_content(plaintext: bytes) -> Content:
    pieces, end = list[Piece](), _CONTENT.size
    while end + _PIECE.size <= len(plaintext) and len(pieces) < MAX_PIECES:
        lane, after, flags = _PIECE.unpack_from(plaintext, end)
        start, end = end + _PIECE.size, end + _PIECE.size + flags % _LAST
        pieces.append(Piece(lane, after, flags >= _FIRST, flags & _LAST > 0, plaintext[start:end]))
    if end != len(plaintext):
        raise ProtocolError("a packet of datagrams is malformed")
    clock, spare, total = _CONTENT.unpack_from(plaintext)
    return Content(clock, spare, total, pieces)


class PacketSeal:
    """A packet's `index` counts from its flow's first. The caller keeps it within the window."""

    def __init__(self, key: bytes) -> None:
        self._ciphers = {0: cipher_for(key)}
        self._latest, self._latest_key = 0, key

    def seal(self, index: int, content: Content, last: bool) -> bytes:
        plaintext = content.build()
        header = _HEADER.pack(END if last else MORE, len(plaintext))
        nonce = index.to_bytes(GCM_NONCE_SIZE)
        return header + self._cipher(index).encrypt(nonce, plaintext, header)

    def open(self, index: int, packet: bytes) -> tuple[Content, bool]:
        """Its content, and whether it is the last. Whatever follows its tag is padding."""
        if len(packet) >= PACKET_OVERHEAD and packet[0] in (MORE, END):
            kind, length = _HEADER.unpack_from(packet)
            header, sealed = packet[: _HEADER.size], packet[_HEADER.size :][: length + GCM_TAG_SIZE]
            nonce = index.to_bytes(GCM_NONCE_SIZE)
            try:
                plaintext = self._cipher(index).decrypt(nonce, sealed, header)
                return parse_content(plaintext), kind == END
            except InvalidTag:
                pass
        raise unopened(f"datagram packet {index}")

    def forget_below(self, index: int) -> None:
        """Erase the keys that only earlier packets use."""
        if len(self._ciphers) > 1:
            current = min(index // REKEY_EVERY, self._latest)
            self._ciphers = {at: each for at, each in self._ciphers.items() if at >= current}

    def _cipher(self, index: int) -> Cipher:
        while self._latest < index // REKEY_EVERY:
            self._latest, self._latest_key = self._latest + 1, rekey(self._latest_key)
            self._ciphers[self._latest] = cipher_for(self._latest_key)
        return self._ciphers[index // REKEY_EVERY]
