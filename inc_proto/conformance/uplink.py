"""Check a receiver's JOINs and ACKs for what the specification requires, and nothing else.

This reads the bytes itself: through `inc_proto.wire`, a fault there would hide itself.
"""

import hmac
import struct
from collections.abc import Mapping

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from inc_proto.conformance.lines import split_list
from inc_proto.conformance.mismatch import MismatchError, require

_JOIN = struct.Struct(">BBQ16sHB12s")
_ACK = struct.Struct(">BBI")
_REPORT = struct.Struct(">BIHHIHHH")
_WRAP = 1 << 32


class UplinkCheck:
    """Follows one receiver through one case."""

    def __init__(self, receiver: Mapping[str, str]) -> None:
        self._receiver = receiver
        self._last_ack: int | None = None
        self._limit: int | None = None

    def joins(self, datagrams: list[bytes], hello: int) -> None:
        require(datagrams, "no JOIN was sent")
        key = bytes.fromhex(self._receiver["join_key"])
        for datagram in datagrams:
            require(len(datagram) == _JOIN.size and datagram[0] == 0x18, "not a JOIN of version 1")
            _, flow, answered, nonce, _, extension, tag = _JOIN.unpack(datagram)
            require(tag == hmac.digest(key, datagram[:-12], "sha256")[:12], "a JOIN's tag is wrong")
            require(flow == int(self._receiver["flow"]), f"a JOIN names flow {flow}")
            require(answered == hello, f"a JOIN answers HELLO {answered}, not {hello}")
            require(nonce.hex() == self._receiver["nonce"], "a JOIN lacks the given nonce")
            require(not extension, "a JOIN's extension is not empty")

    def acks(self, datagrams: list[bytes], facts: Mapping[str, str]) -> None:
        """Every ACK must be true, and the last one up to date."""
        require(datagrams, "no ACK was sent")
        heard: set[int] = set()
        for stretch in split_list(facts["heard"]):
            first, _, last = stretch.partition("-")
            heard.update(number % _WRAP for number in range(int(first), int(last or first) + 1))
        reports = [self._check_report(self._open(datagram), heard) for datagram in datagrams]
        for name, value in reports[-1].items():
            require(str(value) == facts[name], f"the ACK's {name} is {value}, not {facts[name]}")

    def _open(self, datagram: bytes) -> bytes:
        require(len(datagram) > _ACK.size and datagram[0] == 0x19, "not an ACK")
        _, flow, low = _ACK.unpack_from(datagram)
        require(flow == int(self._receiver["flow"]), f"an ACK names flow {flow}")
        if self._last_ack is None:
            counter = int(self._receiver["epoch"])
            require(low == counter % _WRAP, "the first ACK's number is not `epoch`")
        else:
            counter = self._last_ack + _ahead(low, self._last_ack)
            require(counter > self._last_ack, "an ACK's number is not above the last")
        self._last_ack = counter
        cipher = AESGCM(bytes.fromhex(self._receiver["ack_key"]))
        header, sealed = datagram[: _ACK.size], datagram[_ACK.size :]
        try:
            return cipher.decrypt(counter.to_bytes(12), sealed, header)
        except InvalidTag:
            raise MismatchError("an ACK's tag is wrong") from None

    def _check_report(self, report: bytes, heard: set[int]) -> dict[str, int]:
        require(len(report) > _REPORT.size, "a REPORT is cut short")
        outcome, highest, _, _, lacking, room, span, size = _REPORT.unpack_from(report)
        bitmap, note = report[_REPORT.size :][:size], report[_REPORT.size + size :]
        require(note and note[0] == len(note) - 1, "a REPORT's lengths do not add up")
        missing = int.from_bytes(bitmap, "little")
        require(1 <= span <= 2048 and not missing >> span - 1, "a REPORT's span or bitmap is wrong")
        for bit in range(span):
            number = (highest - span + 1 + bit) % _WRAP
            require(missing >> bit & 1 or number in heard, f"an ACK claims {number} as heard")
        limit = lacking + room
        require(self._limit is None or _ahead(limit, self._limit) >= 0, "`next + room` went down")
        self._limit = limit
        return {"outcome": outcome, "highest": highest, "next": lacking}


def _ahead(value: int, reference: int) -> int:
    return (value - reference + _WRAP // 2) % _WRAP - _WRAP // 2
