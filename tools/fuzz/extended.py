"""Fuzz targets for the extensions' frames, at both ends. See targets.py."""

import contextlib
from functools import cache
from random import Random

from inc_proto import Medium, ProtocolError
from inc_proto.coding.linear import Window
from inc_proto.coding.packets import packet_id
from inc_proto.limits import MAX_DATAGRAM
from inc_proto.protocol.receiver import ReceiverMachine
from inc_proto.protocol.receiving.session import ReceiveSession
from inc_proto.protocol.sender import SenderMachine
from inc_proto.protocol.sending.flows.flow_queues import QueueRules
from inc_proto.protocol.settings import SenderSettings
from inc_proto.wire import extension, frames
from inc_proto.wire.data import build_data
from inc_proto.wire.datagrams import DATAGRAM_CONTENT, Content, PacketSeal, Piece, parse_content
from inc_proto.wire.extension import NUMBERED, SUM_INDEX, ExtendedKind, Poll, Repair, Shared
from inc_proto.wire.frames import Kind
from inc_proto.wire.records import RecordWriter
from inc_proto.wire.reports import parse_report
from inc_proto.wire.sealing import AckSeal, FrameSeal
from tools.fuzz.broadcast import BROADCAST_FRAMES
from tools.fuzz.scripts import KEY, NAMES, TAG, pieces, report, script
from tools.key_holder import KeyHolder

_SIZE = 256  # Of a packet.
_NUMBER_AT = {Kind.DATA: 2, Kind.PRUNE: 2, ExtendedKind.REPAIR: 2, ExtendedKind.FEED: 2}  # Else 1.
_STEP = 0.02  # Seconds.


def _or_none(parse, *arguments):
    with contextlib.suppress(ProtocolError):
        return parse(*arguments)
    return None


def extended_frame(data):
    """Whatever parses builds back to the same bytes, and the fast parser agrees."""
    if parsed := _or_none(extension.parse, data):
        kind, fields = parsed
        named = {name: value for name, value in fields.items() if not name.startswith("_")}
        body = extension.build(kind, **named)
        assert body == data[: len(data) - extension.FRAMES[kind][1]]
    if data and data[0] in NUMBERED:
        fast = _or_none(extension.parse_numbered, data)
        assert (fast and (tuple(fast), fast.build())) == (parsed and (tuple(named.values()), body))


def extended_report(data):
    """Both parsers of a REPORT agree, in each of its layouts."""
    layouts = frames.REPORT, extension.EXTENDED_REPORT, extension.STATUS_REPORT
    for features, layout in enumerate(layouts):
        slow = _or_none(frames.parse_exactly, layout, data)
        fast = _or_none(parse_report, data, features > 0, features > 1)
        assert (slow is None) == (fast is None)
        if fast:
            held = {each.parcel: each.lacking for each in slow.get("parcels", ())}
            slow.update({"missing": frames.bitmap_value(slow.missing), "parcels": held})
            status = {each.code: int.from_bytes(each.value) for each in slow.get("status", ())}
            slow["status"] = status if features > 1 else None
            assert list(fast) == [slow[name] for name in fast._fields]


def datagram_content(data):
    """Both parsers of a packet of datagrams agree."""
    slow = _or_none(frames.parse_exactly, DATAGRAM_CONTENT, data)
    fast = _or_none(parse_content, data)
    assert (slow is None) == (fast is None)
    if fast:
        assert fast.build() == data
        assert [piece.data for piece in fast.pieces] == [piece.data for piece in slow.pieces]


@cache
def _shake_hands(max_terms):
    machine, holder = ReceiverMachine("a", Medium(), KEY, b"e" * 32), KeyHolder(KEY, "a")
    machine.receive([hello := holder.hello()], "sender", 0)
    join = machine.poll(0)[0][0][0]
    return holder, (hello, join, holder.welcome(join, max_terms=max_terms, packet_size=_SIZE))


def handshake_frames():
    return _shake_hands(2)[1]


@cache
def agreed(max_terms):
    holder, (_, _, welcome) = _shake_hands(max_terms)
    return frames.parse(welcome)[1], holder.seal, holder.terms


class _Receiver:
    """An extended receiver in a session. The handshake is made once, since it is slow."""

    def __init__(self, max_terms):
        welcome, self._seal, self.terms = agreed(max_terms)
        self.machine, self.now = ReceiverMachine("a", Medium(), KEY, b"e" * 32), 0.0
        session = ReceiveSession(
            welcome, self._seal, self.terms, Medium().capabilities, "sender", 0
        )
        self.machine.session = self.machine.latest = session
        self.inbox = session.inbox

    def hear(self, body):
        """Take a frame with a good tag, then let time pass."""
        inbox, machine = self.inbox, self.machine
        before = inbox.next, inbox.limit
        is_whole = body[:1] == bytes([ExtendedKind.RETURN_ACK])
        machine.receive([body if is_whole else sealed(self._seal, body)], "sender", self.now)
        self.now += _STEP
        machine.poll(self.now)
        assert machine.deadline() > self.now
        assert before[0] <= inbox.next <= inbox.limit >= before[1]


def sealed(seal, body):
    at = _NUMBER_AT.get(body[0], 1) if body else 0
    return seal.seal_run([body], int.from_bytes(body[at : at + 4]))[0]


def neighbour(data):
    """Any frames under the group key deliver nothing. ACKs of the way back get good tags too."""
    receiver = _Receiver(max_terms=1 + len(data) % 2)
    inbox, back = receiver.inbox, receiver.machine.reverse(receiver.machine.latest, 0)
    ack_seal = AckSeal(back.terms.keys.ack)
    if len(data) % 4 < 2:
        back.write(bytes(1000))
    else:
        back.carry_datagrams(QueueRules(0.1)).send(bytes(1000), 0)
    for step, body in enumerate(pieces(data), 1):
        if body[:1] == bytes([Kind.ACK]):
            body = bytes([ExtendedKind.RETURN_ACK, 0]) + ack_seal.seal(0, step, body[2:])
        receiver.hear(body)
        assert not _or_none(inbox.read)
        for parcel, lacking in inbox.parcels.report().items():
            assert lacking or inbox.parcels.collect(parcel)
    assert not (inbox.ended or inbox.datagrams or back.confirmed)


class _Plaintext(bytes):
    def build(self):
        return self


def datagrams(data):
    """The true sender seals any content, as any packet of a flow of datagrams."""
    receiver = _Receiver(max_terms=1)
    inbox, seal = receiver.inbox, PacketSeal(receiver.terms.datagram_key)
    sent = delivered = 0
    for number, step in enumerate(pieces(data, most=24), 2):
        index = int.from_bytes(step[:2]) & 0x7FFF
        packet = seal.seal(index, _Plaintext(step[2:]), last=step[:1] >= b"\x80")
        receiver.hear(build_data(number, [index], [1], packet))
        sent += len(step)
        for datagram in inbox.datagrams.read() if inbox.datagrams and number % 3 else ():
            delivered += len(datagram)
            assert len(datagram) <= MAX_DATAGRAM
    assert delivered <= sent


_STREAM, _PACKETS = Random(0).randbytes(3000), 12
_OTHERS = [Random(index).randbytes(_SIZE - 8) for index in range(_PACKETS)]  # And a parcel's.


@cache
def _own_packets(key):
    writer = RecordWriter(key, True)
    stream = b"".join(writer.seal(_STREAM, last=True))
    return [stream[at : at + _SIZE] for at in range(0, len(stream), _SIZE)]


def repair(data):
    """True packets, sums, repairs and parcels in any order and number give only true bytes."""
    receiver = _Receiver(max_terms=2)
    inbox, own = receiver.inbox, _own_packets(receiver.terms.keys.stream)
    steps = [*zip(data[0:120:3], data[1::3], data[2::3], strict=False)]
    # At the end, repairs alone must make up for whatever is lacking.
    for number, (choice, a, b) in enumerate([*steps, *[(3, 0, _PACKETS - 1)] * 16], 2):
        if number >= len(steps) + 2 and inbox.next == _PACKETS:
            break
        receiver.hear(_true_frame(number, choice % 6, a % _PACKETS, b % _PACKETS, own))
        if inbox.parcels.is_whole(0):
            assert inbox.parcels.collect(0) == b"".join(_OTHERS)
    assert b"".join(inbox.read()) == _STREAM
    assert not receiver.machine.statistics().dropped


def _true_frame(number, choice, a, b, own):
    match choice:
        case 0:
            return build_data(number, [a], [1], own[a])
        case 1:
            return build_data(number, [packet_id(1, b)], [1], _OTHERS[b])
        case 2:
            both = (int.from_bytes(each, "little") for each in (own[a], _OTHERS[b]))
            total = (next(both) ^ next(both)).to_bytes(_SIZE, "little")
            return build_data(number, [a, packet_id(1, b)], [1, 1], total, keep=True)
        case 3:
            window = own[a : a + b + 1]
            return Repair(len(window) - 1, number, a, Window(window).sum(number, False)).build()
        case 4:
            return Shared(number, 1, 0, _PACKETS, a, _OTHERS[a]).build()
    return Shared(number, 1, 0, _PACKETS, SUM_INDEX, Window(_OTHERS).sum(number, True)).build()


def _new_sender():
    settings = SenderSettings(NAMES, prune_every=5)
    machine = SenderMachine(settings, Medium(frame_size=548), KEY, b"s" * 16, 0, b"e" * 32)
    return machine, machine.poll(0)[0][0][0]


@cache
def _join(name, hello):
    machine = ReceiverMachine(name, Medium(), KEY, b"e" * 32)
    machine.receive([hello], "sender", 0)
    return machine.poll(0)[0][0][0]


def extended_sender(data):
    """Dishonest receivers of a stream, datagrams and a parcel, who also use the way back."""
    machine, hello = _new_sender()
    machine.receive([_join(name, hello) for name in NAMES], "link", 0)
    outboxes = [machine.peers[name].outbox for name in NAMES]
    outboxes[0].write(bytes(2000))
    live = outboxes[1].carry_datagrams(QueueRules(0.1 if len(data) % 2 else None))
    machine.shared.add(bytes(1500), [0, 1])
    for step, body in enumerate(pieces(data), 1):
        now, flow = step * _STEP, len(body) > 1 and body[1] % 2
        live.send(bytes(700), now)
        machine.poll(now)
        terms = outboxes[flow].terms
        if body[:1] == bytes([Kind.ACK]):
            body = AckSeal(terms.keys.ack).seal(int(flow), step, body[2:])
        elif body[:1] == bytes([ExtendedKind.RETURN]):
            body = body[:2] + sealed(FrameSeal(terms.way_back()[1]), body[2:])
        machine.receive([body], "link", now)
        machine.deadline()
    for outbox in outboxes:
        assert not _or_none(machine.reverse(outbox, 1).read)
    assert all(flow.state != "done" for flow in machine.statistics().receivers.values())


def _packet(index, *content, spare=50):
    return index.to_bytes(2) + Content(0, spare, index, [Piece(*each) for each in content]).build()


_NUMBERED = [
    Repair(1, 2, 0, b"first").build(),
    build_data(3, [0, packet_id(1, 0)], [1, 1], b"sum", keep=True),
    Shared(4, 1, 0, 2, 0, b"packet").build(),
    Shared(5, 3, 0, 2, SUM_INDEX, b"sum").build(),
    Shared(6, 1, 1, 1, 0, b"whole").build(),
    Repair(1, 7, 0, b"second").build(),
    Poll(8, 1).build(),
]
RETURNS = [b"\x28\0" + build_data(1, [2], [1], b"\3back"), b"\x28\1" + _NUMBERED[0]]
_PACKETS_IN_TURN = [
    _packet(0, (0, 0, True, True, b"whole"), (1, 0, True, False, b"start")),
    _packet(2, (1, 1, False, True, b"end"), (2, 0, True, True, b"")),
    _packet(1, (1, 1, False, False, b"middle"), spare=0xFFFF),
    _packet(5, (0, 1, True, True, b"after a gap"), spare=10),
    _packet(0x8006),
]
_HELD = b"\0\0\0\0\0\2"  # Parcel 0 lacks two frames.
_NO_STATUS = b"\0"
REPORTS = [
    report(0, 2) + _NO_STATUS,
    report(1, 2) + _NO_STATUS,
    report(0, 9, b"\x28") + b"\2\1\1\5\7\0" + _HELD,
    report(1, 12, b"\xf0\1") + _NO_STATUS,
]
_LAST_REPORTS = report(0, 15, decoded=1) + _NO_STATUS, report(1, 15, outcome=2) + b"\1\2\0"
_OLDER_REPORTS = report(0, 2), report(0, 9, b"\x28") + _HELD
_WRAPPED = [*(body + TAG for body in RETURNS), b"\x24\0\x19" + bytes(30), b"\x2c"]
EXTENDED_FRAMES = [*(body + TAG for body in _NUMBERED), *_WRAPPED]

EXTENDED_TARGETS = {
    "extended_frame": (extended_frame, EXTENDED_FRAMES + BROADCAST_FRAMES),
    "extended_report": (extended_report, [each[2:] for each in (*REPORTS, *_OLDER_REPORTS)]),
    "datagram_content": (datagram_content, [each[2:] for each in _PACKETS_IN_TURN]),
    "neighbour": (
        neighbour,
        [
            script(*_NUMBERED, report(0, 3, b"\4", decoded=2) + _NO_STATUS) + bytes(extra)
            for extra in range(4)
        ],
    ),
    "datagrams": (datagrams, [script(*_PACKETS_IN_TURN)]),
    "repair": (repair, [bytes([*range(6), 3] * 9), b"\2\0\0\2\1\0\3\0\1\1\0\0", b"\5\0\0" * 16]),
    "extended_sender": (
        extended_sender,
        [script(*REPORTS, *RETURNS, *_LAST_REPORTS) + bytes(n) for n in range(2)],
    ),
}
