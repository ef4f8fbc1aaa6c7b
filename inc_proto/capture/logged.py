"""Open the ACKs and the way back of extended streams, with the keys from a key log."""

import contextlib
from collections import defaultdict, deque
from collections.abc import Iterable

from inc_proto.capture.layouts import AnyKind
from inc_proto.capture.observer import Finding, Tag
from inc_proto.coding.packets import SEQUENCE_BITS, nearest
from inc_proto.errors import ProtocolError
from inc_proto.wire.agreement import Terms
from inc_proto.wire.datagrams import PacketSeal
from inc_proto.wire.extension import Feature
from inc_proto.wire.frames import Fields, Kind
from inc_proto.wire.keylog import LoggedKeys
from inc_proto.wire.keys import FlowKeys
from inc_proto.wire.records import RecordReader
from inc_proto.wire.sealing import AckSeal, FrameSeal

_MOST_STREAMS = 8  # For each flow.
_MOST_EARLY = 256  # Packets of a way back that wait for an earlier one.
_FIRST = 1  # A way back's first sequence number.


class _Acks:
    def __init__(self, terms: Terms, first: int) -> None:
        self._seal, self._counter, self._features = AckSeal(terms.keys.ack), first, terms.features

    def open(self, frame: bytes) -> Finding:
        self._counter, report = self._seal.decrypt(frame, self._counter)
        return Finding(Tag.GOOD, report=report, features=self._features)


class _Stream:
    def __init__(self, keys: LoggedKeys, epoch: int) -> None:
        terms = Terms(FlowKeys(b"", keys.ack_key), True, Feature(keys.features), back=keys.back)
        back, frame_key = terms.way_back()
        self.keys, self.acks, self.back_acks = keys, _Acks(terms, epoch), _Acks(back, 0)
        self._seal, self._number = FrameSeal(frame_key), 0
        self._records = RecordReader(back.keys.stream, rekeys=True)
        self._datagrams = PacketSeal(back.datagram_key)
        self._early: dict[int, bytes] = {}
        self._next = self._latest = 0  # Packets, counted from 0.

    def open_returned(self, kind: AnyKind, fields: Fields, frame: bytes) -> Finding:
        number = nearest(fields.number, self._number, 32)
        if number < 0 or not self._seal.verify(frame, number):
            raise ProtocolError("not of this stream")
        self._number = number
        is_lone = kind is Kind.DATA and len(fields.packets) == 1
        return Finding(Tag.GOOD, plaintext=self._read(fields) if is_lone else None)

    def _read(self, data: Fields) -> bytes | None:
        """The pieces of datagrams in this packet, or the records that it completes."""
        index = nearest(data.packets[0] - _FIRST, self._latest, SEQUENCE_BITS)
        if not 0 <= index < self._latest + (1 << 20):  # A far one would take long to rekey for.
            return None
        self._latest = index
        with contextlib.suppress(ProtocolError):
            content, _ = self._datagrams.open(index, data.payload)
            return b"".join(piece.data for piece in content.pieces)
        if self._next <= index < self._next + _MOST_EARLY:
            self._early[index] = data.payload
        packets = []
        while self._next in self._early:
            packets.append(self._early.pop(self._next))
            self._next += 1
        try:
            return b"".join(self._records.feed(packets)) or None
        except ProtocolError:
            self._records.ended = True
            return None


class LoggedStreams:
    """It needs no key file: a WELCOME shows which line of the log is its stream's."""

    def __init__(self, logged: Iterable[LoggedKeys] = ()) -> None:
        self._logged = {(keys.session, keys.nonce): keys for keys in logged}
        self._streams: dict[int, deque[_Stream]] = defaultdict(lambda: deque(maxlen=_MOST_STREAMS))

    def examine(
        self, kind: AnyKind, fields: Fields, frame: bytes, way_back_of: int | None
    ) -> Finding | None:
        """None if no logged key fits. `way_back_of` is the flow that a wrapper names."""
        if kind is Kind.WELCOME:
            keys = self._logged.get((fields.session, fields.nonce))
            if keys and all(each.keys != keys for each in self._streams[fields.flow]):
                self._streams[fields.flow].appendleft(_Stream(keys, fields.epoch))
        elif kind is Kind.ACK or way_back_of is not None:
            for stream in self._streams[fields.flow if way_back_of is None else way_back_of]:
                with contextlib.suppress(ProtocolError):
                    if kind is not Kind.ACK:
                        return stream.open_returned(kind, fields, frame)
                    return (stream.acks if way_back_of is None else stream.back_acks).open(frame)
        return None
