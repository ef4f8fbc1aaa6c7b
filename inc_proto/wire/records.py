"""A flow's byte stream as encrypted records. Packets are cut from this ciphertext, then coded.

Zero bytes between records are padding. A packet is short only where a record ends, so the zeros
that it gains from being summed with a longer packet fall there, and no header needs lengths.
"""

import struct

from construct import Bytes, Int8ub, Int16ub, OneOf, Struct, this
from cryptography.exceptions import InvalidTag

from inc_proto.errors import ProtocolError
from inc_proto.wire.cleartext import Cipher, cipher_for
from inc_proto.wire.frames import GCM_TAG_SIZE, struct_code
from inc_proto.wire.noise import rekey
from inc_proto.wire.sealing import GCM_NONCE_SIZE, unopened

MORE, END = 1, 2
MAX_RECORD = 0xFFFF
REKEY_EVERY = 4096  # Records, between two extended peers.

RECORD = Struct(
    "type" / OneOf(Int8ub, (MORE, END)) * "1: more follows; 2: the stream's last record",
    "length" / Int16ub * "Bytes of plaintext",
    "ciphertext" / Bytes(this.length) * "`length` bytes",
    "tag" / Bytes(GCM_TAG_SIZE) * "AES-GCM tag",
)
_HEADER = struct.Struct(f">{struct_code(RECORD.type)}{struct_code(RECORD.length)}")


class _RecordKeys:
    def __init__(self, key: bytes, rekeys: bool) -> None:
        self._key, self._rekeys = key, rekeys
        self._cipher = cipher_for(key)
        self._count = 0

    def take(self) -> tuple[Cipher, bytes]:
        """The next record's cipher and nonce."""
        if self._rekeys and self._count and not self._count % REKEY_EVERY:
            self._key = rekey(self._key)
            self._cipher = cipher_for(self._key)
        self._count += 1
        return self._cipher, (self._count - 1).to_bytes(GCM_NONCE_SIZE)


class RecordWriter:
    def __init__(self, key: bytes, rekeys: bool = False) -> None:
        self._keys = _RecordKeys(key, rekeys)

    def seal(self, plaintext: bytes | memoryview, last: bool = False) -> tuple[bytes, bytes]:
        """A record's header and body, apart so that the caller can join many in one copy."""
        header = _HEADER.pack(END if last else MORE, len(plaintext))
        cipher, nonce = self._keys.take()
        return header, cipher.encrypt(nonce, plaintext, header)


class RecordReader:
    def __init__(self, key: bytes, rekeys: bool = False) -> None:
        self.ended = False
        self.opened = 0  # Records.
        self._keys = _RecordKeys(key, rekeys)
        self._pieces: list[bytes] = []
        self._missing = 1  # Until so many more bytes come, no record can be whole.

    def feed(self, packets: list[bytes]) -> list[bytes]:
        """The plaintexts of the records that these next packets complete."""
        if self.ended:
            return []
        self._pieces += packets
        self._missing -= sum(map(len, packets))
        if self._missing > 0:
            return []
        data, plaintexts, start = b"".join(self._pieces), [], 0
        self._missing = 1
        while not self.ended and (start := _skip_padding(data, start)) + _HEADER.size <= len(data):
            kind, length = _HEADER.unpack_from(data, start)
            end = start + _HEADER.size + length + GCM_TAG_SIZE
            if kind not in (MORE, END):
                raise ProtocolError("the stream holds a record of an unknown type")
            if end > len(data):
                self._missing = end - len(data)
                break
            if plaintext := self._open(memoryview(data)[start:end]):
                plaintexts.append(plaintext)
            self.ended, start = kind == END, end
            self.opened += 1
        self._pieces = [data[start:]]
        return plaintexts

    def _open(self, record: memoryview) -> bytes:
        cipher, nonce = self._keys.take()
        try:
            return cipher.decrypt(nonce, record[_HEADER.size :], record[: _HEADER.size])
        except InvalidTag:
            raise unopened(f"record {self.opened} of the stream") from None


def _skip_padding(data: bytes, start: int) -> int:
    while start < len(data) and not data[start]:
        ahead = data[start : start + 2048]
        start += len(ahead) - len(ahead.lstrip(b"\0"))
    return start
