"""Fuzz targets for the frames of version 1, and for the link. See targets.py."""

import contextlib

from inc_proto import Medium, ProtocolError
from inc_proto.channel.files import load_channel
from inc_proto.link.machine import LinkMachine, LinkSettings
from inc_proto.media.announcing import AnnouncingLink
from inc_proto.protocol.medium import deliver
from inc_proto.protocol.receiver import ReceiverMachine
from inc_proto.protocol.sender import SenderMachine
from inc_proto.protocol.settings import SenderSettings
from inc_proto.sim.virtual_network import VirtualMedium
from inc_proto.wire import frames
from inc_proto.wire.data import parse_data
from inc_proto.wire.frames import Kind
from inc_proto.wire.keys import flow_keys, frame_key, join_keys
from inc_proto.wire.sealing import AckSeal, FrameSeal, seal_join
from tools.fuzz.extended import EXTENDED_FRAMES, handshake_frames
from tools.fuzz.scripts import KEY, NAMES, TAG, pieces, report, script

SESSION, NONCE = b"s" * 16, b"n" * 16
SEAL = FrameSeal(frame_key(KEY, SESSION))
JOIN_KEYS = [join_keys(KEY, name, SESSION) for name in NAMES]
ACK_SEALS = [AckSeal(flow_keys(KEY, name, SESSION, NONCE, 1).ack) for name in NAMES]
CHANNEL = load_channel("rate-adaptation")


def frame(data):
    """Whatever parses builds back to the same bytes, and the two DATA parsers agree."""
    try:
        kind, fields = frames.parse(data)
    except ProtocolError:
        kind = fields = None
    if data[:1] == bytes([Kind.DATA]):
        try:
            fast = parse_data(data)
        except ProtocolError:
            assert fields is None
            return
        assert (fast.number, list(fast.packets)) == (fields.number, fields.packets)
        assert list(fast.coefficients) == (fields.coefficients or [1] * len(fast.packets))
        assert fast[3:] == (fields.payload, *map(fields.flags.get, ("ack_now", "keep", "width")))
    if kind:
        named = {name: value for name, value in fields.items() if not name.startswith("_")}
        assert frames.build(kind, **named) == data[: len(data) - frames.FRAMES[kind][1]]


def receiver(data):
    """A holder of the group key seals whatever it likes. No stream may come of that."""
    machine = ReceiverMachine("a", Medium(), KEY, b"e" * 32)
    invitations = [{"flow": 0, "token": JOIN_KEYS[0].token}]
    hello = frames.build(Kind.HELLO, number=0, session=SESSION, invitations=invitations)
    machine.receive(SEAL.seal_run([hello], 0), "sender", 0)
    nonce = frames.parse(machine.poll(0)[0][0][0])[1].nonce
    field = (2, 256, 65536, 257)[len(data) % 4]
    welcome = _welcome(nonce, field, max_terms=1 if len(data) % 7 == 0 else 8)
    machine.receive(SEAL.seal_run([welcome], 1), "sender", 0)
    for step, body in enumerate(pieces(data)):
        is_short = body[:1] in (bytes([Kind.DATA]), bytes([Kind.PRUNE]))
        place = slice(2, 6) if is_short else slice(1, 5 if body[:1] == bytes([Kind.CLOSE]) else 9)
        sealed = SEAL.seal_run([body], int.from_bytes(body[place]))
        machine.receive([*sealed, body], "sender", step / 5)
        with contextlib.suppress(ProtocolError):
            assert not machine.inbox.read()
        if step % 4 == 1:
            machine.poll(step / 5)
            assert machine.deadline() > step / 5
    assert not machine.inbox.ended


def sender(data):
    """Both receivers are dishonest, and so is the link."""
    settings = SenderSettings(NAMES, prune_every=5, extended=False)
    medium = AnnouncingLink(VirtualMedium(576), "link")
    machine = SenderMachine(settings, medium, KEY, SESSION, 0)
    machine.poll(0)
    for flow, name in enumerate(NAMES):
        join = frames.build(Kind.JOIN, flow=flow, hello=0, nonce=NONCE, buffer=6)
        machine.receive([seal_join(JOIN_KEYS[flow].join, join)], "link", 0)
        machine.peers[name].outbox.write(bytes(2000))
    for step, body in enumerate(pieces(data), 1):
        medium.send(machine.poll(step / 10), step / 10)
        if len(body) > 1 and body[0] == Kind.ACK:
            body = ACK_SEALS[body[1] % 2].seal(body[1] % 2, step, body[2:])
        elif len(body) > 1 and body[0] == Kind.JOIN:
            body = seal_join(JOIN_KEYS[body[1] % 2].join, body)
        deliver(medium, machine, [body], "link", step / 10)
        machine.deadline()
    statistics = machine.statistics()
    assert 0 <= statistics.airtime_saved <= 1
    assert all(flow.state != "done" for flow in statistics.receivers.values())


def link(data):
    settings = LinkSettings(rate=1e5 if len(data) % 2 else None, corruption=0.3, duplication=0.3)
    machine = LinkMachine({name: name for name in NAMES}, CHANNEL, settings, Medium(buffer=8))
    for step, datagram in enumerate(pieces(data)):
        machine.receive([datagram], ("sender", "sender", "a", "other")[len(datagram) % 4], step / 3)
        for datagrams, destination, _ in machine.poll(step / 3):
            assert destination is not None
            assert all(datagrams)
        assert machine.deadline() >= step / 3


def _welcome(nonce, field, max_terms):
    return frames.build(
        Kind.WELCOME,
        **{"number": 1, "session": SESSION, "flow": 0, "nonce": nonce, "epoch": 1, "field": field},
        **{"max_terms": max_terms, "packet_size": 256, "first_sequence": 0},
    )


def _data(number, packets, width=0, keep=False):
    flags = {"ack_now": True, "keep": keep, "width": width, "terms": len(packets)}
    return frames.build(
        Kind.DATA,
        **{"flags": flags, "number": number, "packets": packets},
        **{"coefficients": [3] * len(packets), "payload": b"\0\1\1\0\0\1\0\2abc"},
    )


_RANGE = {"first": 1 << 27, "dead_before": 5, "span": 9, "live": b"\5"}
_MODE = {"airtime": 1.0, "joint": 0, "chances": [100, 30000]}
_DOWNLINK = [
    frames.build(
        Kind.HELLO, number=9, session=SESSION, invitations=[{"flow": 0, "token": b"t" * 8}]
    ),
    _data(2, [1 << 27]),
    *(_data(3 + width, [width, 1 << 27 | width], width, keep=True) for width in range(3)),
    frames.build(Kind.PRUNE, ack_now=1, number=6, ranges=[_RANGE]),
    _welcome(NONCE, 256, 2),
    frames.build(Kind.CLOSE, number=7, flows=2),
]
_JOIN = frames.build(Kind.JOIN, flow=1, hello=3, nonce=b"m" * 16, buffer=9)
_ANNOUNCEMENTS = [
    frames.build(Kind.CHANNEL, slot=0, names=NAMES, states=[[_MODE, _MODE], [_MODE]]),
    frames.build(Kind.QUALITY, slot=0, qualities=b"\0\1" * 9),
]
_STAMPED = [
    frames.build(Kind.SLOT, slot=n, mode=n % 2, frame=_DOWNLINK[n] + TAG) for n in (1, 2, 5)
]
_ACK = ACK_SEALS[0].seal(0, 1, b"report")
_ACKS = [report(0, 2), report(1, 2), report(0, 7, b"\x28"), report(1, 7, b"\x50")]
FRAMES = [*(b + TAG for b in (*_DOWNLINK, _JOIN)), _ACK, *_ANNOUNCEMENTS, *_STAMPED]
_LINKED = _DOWNLINK[0] + TAG, *_STAMPED, _ACK, _JOIN + TAG, b"\x1c\0\0\0\7\0"

VERSION_1_TARGETS = {
    "frame": (frame, FRAMES),
    "receiver": (receiver, [script(*_DOWNLINK) + bytes(extra) for extra in range(4)]),
    "sender": (
        sender,
        [script(*_ACKS, report(1, 8, outcome=1), _JOIN), script(*_ANNOUNCEMENTS, *_ACKS)],
    ),
    "link": (link, [script(*_LINKED), script(handshake_frames()[0], *EXTENDED_FRAMES)]),
}
