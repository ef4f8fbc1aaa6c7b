"""Tags on frames. Every nonce is a counter that never repeats under its key."""

import hmac
import struct
from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from operator import add, itemgetter
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from inc_proto.coding.packets import nearest
from inc_proto.errors import ProtocolError
from inc_proto.wire import frames
from inc_proto.wire.cleartext import cipher_for
from inc_proto.wire.data import LOW_32
from inc_proto.wire.frames import TAG_SIZE, Fields, Kind, struct_code

GCM_NONCE_SIZE = 12
_TRUNCATED = itemgetter(slice(TAG_SIZE))
_WITHOUT_TAG, _TAG = itemgetter(slice(-TAG_SIZE)), itemgetter(slice(-TAG_SIZE, None))
_ACK_HEADER = struct.Struct(f">B{struct_code(frames.FLOW[0])}{struct_code(frames.ACK.counter)}")


def unopened(what: str) -> ProtocolError:
    """For content that fails its check in authentic frames. Nothing tells the two causes apart."""
    return ProtocolError(
        f"{what} fails its check: either the peer has a bug, or it was tampered with by a holder "
        "of the group key"
    )


class FrameSeal:
    """GMAC on the sender's frames, which every receiver in the group must be able to read."""

    def __init__(self, key: bytes) -> None:
        self._encrypt = AESGCM(key).encrypt

    def verify(self, frame: bytes, number: int) -> bool:
        tag = self._encrypt(number.to_bytes(GCM_NONCE_SIZE), b"", frame[:-TAG_SIZE])
        return hmac.compare_digest(tag[:TAG_SIZE], frame[-TAG_SIZE:])

    def seal_run(self, bodies: Sequence[bytes], first_number: int) -> list[bytes]:
        numbers = range(first_number, first_number + len(bodies))
        return list(map(add, bodies, self._tags(bodies, numbers)))

    def verify_run(self, run: Sequence[bytes], numbers: Iterable[int]) -> bool:
        """Whether all of these frames are authentic."""
        expected = b"".join(self._tags(list(map(_WITHOUT_TAG, run)), numbers))
        return hmac.compare_digest(expected, b"".join(map(_TAG, run)))

    def _tags(self, bodies: Sequence[bytes], numbers: Iterable[int]) -> Iterator[bytes]:
        # `map` keeps this loop, the hottest of all, out of the interpreter.
        nonces = map(int.to_bytes, numbers, repeat(GCM_NONCE_SIZE))
        return map(_TRUNCATED, map(self._encrypt, nonces, repeat(b""), bodies))


def seal_join(key: bytes, body: bytes) -> bytes:
    """HMAC, because a receiver that holds no state has no counter for a nonce."""
    return body + hmac.digest(key, body, "sha256")[:TAG_SIZE]


def verify_join(key: bytes, frame: bytes) -> bool:
    return hmac.compare_digest(seal_join(key, frame[:-TAG_SIZE]), frame)


class AckSeal:
    """AES-GCM on one receiver's ACKs."""

    def __init__(self, key: bytes) -> None:
        self._cipher = cipher_for(key)

    def seal(self, flow: int, counter: int, report: bytes) -> bytes:
        header = _ACK_HEADER.pack(Kind.ACK, flow, counter & LOW_32)
        return header + self._cipher.encrypt(counter.to_bytes(GCM_NONCE_SIZE), report, header)

    def open(
        self, frame: bytes, last_counter: int, layout: Any = frames.REPORT
    ) -> tuple[int, Fields]:
        """The full counter, taken to be near the last one, and the report."""
        counter, report = self.decrypt(frame, last_counter)
        return counter, frames.parse_exactly(layout, report)

    def decrypt(self, frame: bytes, last_counter: int) -> tuple[int, bytes]:
        header = frame[: _ACK_HEADER.size]
        counter = nearest(int.from_bytes(header[2:]), last_counter, 32)
        try:
            nonce = counter.to_bytes(GCM_NONCE_SIZE)
            return counter, self._cipher.decrypt(nonce, frame[_ACK_HEADER.size :], header)
        except (InvalidTag, OverflowError):
            raise ProtocolError("an ACK is not authentic") from None
