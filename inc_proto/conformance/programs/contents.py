"""What a flow carries, as a played receiver reads and judges it."""

from typing import Protocol

from inc_proto.conformance.mismatch import MismatchError, require
from inc_proto.conformance.programs import one_file
from inc_proto.errors import ProtocolError
from inc_proto.wire.agreement import Terms
from inc_proto.wire.records import REKEY_EVERY, RecordReader

MOST_OVERHEAD = 1 << 20  # Bytes of a stream beyond its file.


class Content(Protocol):
    @property
    def ended(self) -> bool:
        """Whether all of it has come, and was right."""

    def take(self, packet: bytes) -> bytes:
        """Take the flow's next packet. Gives the `note` of the ACKs that follow."""


def unopened(what: str, number: int, rekeys: bool) -> MismatchError:
    """No stranger is on the kit's medium, so the fault is the program's own."""
    due = rekeys and number and not number % REKEY_EVERY
    cause = "the key must change here, by REKEY" if due else "a wrong key, nonce or byte"
    return MismatchError(f"{what} {number} does not open: {cause}")


class Records:
    """A stream of any bytes."""

    def __init__(self, terms: Terms) -> None:
        self.plaintext = bytearray()
        self._rekeys = terms.extended
        self.records = RecordReader(terms.keys.stream, terms.extended)

    @property
    def ended(self) -> bool:
        return self.records.ended

    def take(self, packet: bytes) -> bytes:
        try:
            self.plaintext += b"".join(self.records.feed([packet]))
        except ProtocolError:
            raise unopened("record", self.records.opened, self._rekeys) from None
        require(len(self.plaintext) < MOST_OVERHEAD + self._expected(), "the stream is endless")
        return b""

    def _expected(self) -> int:
        return 0


class OneFile(Records):
    """A file transfer of version 1."""

    def __init__(self, file: bytes, terms: Terms) -> None:
        super().__init__(terms)
        self._file = file
        self._replied = False

    def take(self, packet: bytes) -> bytes:
        super().take(packet)
        note = b""
        if not self._replied and (size := one_file.offer_size(bytes(self.plaintext))):
            require(size == len(self.plaintext), "it wrote on without waiting for the reply")
            self._replied, note = True, one_file.NOTHING_TO_RESUME
        self._check()
        return note

    def _check(self) -> None:
        if self.ended:
            one_file.check_transfer(bytes(self.plaintext), self._file)

    def _expected(self) -> int:
        return len(self._file)


class LongFile(OneFile):
    """Too long to keep, so only its records are judged. It must not end before a change of key."""

    def _check(self) -> None:
        if self._replied:
            self.plaintext.clear()
        require(self.rekeyed or not self.ended, "the stream is shorter than the file")

    @property
    def rekeyed(self) -> bool:
        return self.records.opened > REKEY_EVERY
