"""Both ends of a way back: a played receiver's, and a played sender's."""

import time
from types import SimpleNamespace

from inc_proto.coding.packets import packet_id
from inc_proto.conformance.mismatch import MismatchError, require, within
from inc_proto.conformance.programs.contents import Records
from inc_proto.conformance.programs.extended import FIRST_BACK, with_last_bit_flipped
from inc_proto.conformance.programs.stream import Stream
from inc_proto.errors import ProtocolError
from inc_proto.wire import frames
from inc_proto.wire.agreement import Terms
from inc_proto.wire.data import build_data, parse_data
from inc_proto.wire.frames import Kind, Outcome
from inc_proto.wire.records import RecordWriter
from inc_proto.wire.sealing import AckSeal, FrameSeal

_REPEAT = 0.03  # Seconds.
_PACKET = 62  # Bytes: what the smallest `packet_size` leaves.
_FIRST_ROOM = 256  # Packets.


class WayBack:
    """The sending end. It has one packet under way at a time."""

    def __init__(self, forward: Terms) -> None:
        terms, frame_key = forward.way_back()
        self.rough = False  # Each byte gets a packet, after a lost frame and a forged one.
        self.next = 0  # Of the packets, counted from 0.
        self._seal, self._acks = FrameSeal(frame_key), AckSeal(terms.keys.ack)
        self._records = RecordWriter(terms.keys.stream, rekeys=True)
        self._packets: list[bytes] = []
        self._number = FIRST_BACK
        self._valid = {0}
        self._seen: dict[int, bytes] = {}  # By ACK number.
        self._due = 0.0

    def write(self, data: bytes) -> None:
        for plaintext in [bytes([byte]) for byte in data] if self.rough else [data]:
            record = b"".join(self._records.seal(plaintext))
            self._packets += [record[at : at + _PACKET] for at in range(0, len(record), _PACKET)]

    def due_frames(self) -> list[bytes]:
        if self.next == len(self._packets) or time.monotonic() < self._due:
            return []
        self._due, forged = time.monotonic() + _REPEAT, []
        if self.rough:
            self._number += 1
            forged.append(with_last_bit_flipped(self._frame(b"\xff" * _PACKET)))
        self._valid.add(self._number)
        return [*forged, self._frame(self._packets[self.next])]

    def _frame(self, payload: bytes) -> bytes:
        number, self._number = self._number, self._number + 1
        body = build_data(number, [packet_id(0, FIRST_BACK + self.next)], [1], payload, True)
        return self._seal.seal_run([body], number)[0]

    def take_ack(self, frame: bytes) -> None:
        kind, fields = frames.parse(frame)
        require(kind is Kind.ACK and not fields.flow, "it holds no ACK of flow 0")
        require(self._seen or not fields.counter, "the first ACK's number is not 0")
        same = self._seen.setdefault(fields.counter, frame) == frame
        require(same, f"it used ACK number {fields.counter} (a nonce) for two reports")
        try:
            _, plain = self._acks.decrypt(frame, fields.counter)
        except ProtocolError:
            fault = f"ACK {fields.counter} does not open: a wrong key, nonce or byte"
            raise MismatchError(fault) from None
        report = frames.parse_exactly(frames.REPORT, plain)
        oldest, missing = report.highest - report.span + 1, frames.bitmap_value(report.missing)
        claimed = {oldest + bit for bit in range(report.span) if not missing >> bit & 1}
        false = max(claimed - self._valid, default=None)
        require(false is None, f"it reported as heard #{false}, which was lost or had a wrong tag")
        reached = report.next - FIRST_BACK
        sent = min(self.next + 1, len(self._packets))
        require(reached <= sent, "its `next` is past a packet that no valid frame gave it")
        gave_up = report.outcome == Outcome.FAILED and reached < len(self._packets)
        require(
            not gave_up, f"it wrongly reported `failed`: {report.note.decode(errors='replace')}"
        )
        if reached > self.next:
            self.next, self._due = reached, 0.0


class WayBackEnd:
    """The receiving end, with no linear repair."""

    def __init__(self, forward: Terms) -> None:
        terms, frame_key = forward.way_back()
        self.losses = 0  # So many of the next DATA are lost. A case may set it.
        self.content = Records(terms)
        welcome = SimpleNamespace(flow=0, field=2, epoch=0, first_sequence=FIRST_BACK)
        self._stream, self._seal = Stream(welcome, terms, self.content), FrameSeal(frame_key)
        self._stream.heard.add(0)
        self._numbers = {0}

    def take(self, frame: bytes) -> bytes | None:
        """Gives the ACK, unless the frame is lost."""
        with within("RETURN"):
            kind, fields = frames.parse(frame)
            require(kind in (Kind.DATA, Kind.PRUNE), f"it holds a {kind.name}")
        with within(f"RETURN with {kind.name} #{fields.number}"):
            require(self._seal.verify(frame, fields.number), "its tag is wrong")
            fresh = fields.number not in self._numbers
            require(fresh, "it used a transmission number (a nonce) twice")
            self._numbers.add(fields.number)
            data = parse_data(frame) if kind is Kind.DATA else None
            if data and self.losses:
                self.losses -= 1
                return None
            if data:
                own = len(data.packets) == 1 and self._stream.sequence(data.packets[0]) is not None
                require(own, "it is not a lone packet of flow 0")
            self._stream.hear(fields.number, data)
        if self.content.ended:
            self._stream.outcome = Outcome.DONE
        return self._stream.ack(_FIRST_ROOM)
