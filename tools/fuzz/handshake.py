"""Fuzz targets for the extended handshake. See targets.py.

An input's first byte chooses whether the rest is a bare `extension`, or the payload of a Noise
message that is sealed with the right keys.
"""

from inc_proto import Medium
from inc_proto.protocol.receiver import ReceiverMachine
from inc_proto.protocol.sender import SenderMachine
from inc_proto.protocol.settings import SenderSettings
from inc_proto.wire import frames
from inc_proto.wire.agreement import _handshake, build_offer
from inc_proto.wire.extension import ALL_FEATURES, TERMS
from inc_proto.wire.frames import Kind
from inc_proto.wire.sealing import seal_join
from tools.fuzz.scripts import KEY, NAMES, pieces, script
from tools.key_holder import KeyHolder

_NONCE, _LONGEST = b"n" * 16, 200  # With Noise's key and tag, that still fits an `extension`.


def welcome(data):
    """No JOIN is longer than its HELLO, and only the receiver's own secret begins a session."""
    keyed, (offer, answer, *_) = data[:1] == b"k", [*pieces(data[1:]), b"", b""]
    machine, holder = ReceiverMachine("a", Medium(), KEY, b"e" * 32), KeyHolder(KEY, "a")
    machine.receive([hello := holder.hello(offer)], "sender", 0)
    for (join,), *_ in machine.poll(0):
        assert len(join) <= len(hello)
        fields, offered = frames.parse(join)[1], int.from_bytes(offer[:2])
        noise = _handshake(False, KEY, "a", holder.session, fields.nonce, offered, b"entropy")
        noise.read(fields.extension)
        extension = offer[:2] + noise.write(answer[:_LONGEST]) if keyed else answer
        machine.receive([holder.welcome(join, extension)], "sender", 0)
        if machine.session:
            assert keyed
            assert not int(machine.inbox.features) & ~offered
            assert machine.poll(0)
            assert machine.deadline() > 0


def join(data):
    """A JOIN gets no feature that it did not accept, and none without the receiver's secret."""
    keyed, body, holder = data[:1] == b"k", data[1 : 1 + _LONGEST], KeyHolder(KEY, "a")
    settings = SenderSettings(NAMES)
    machine = SenderMachine(settings, Medium(frame_size=548), KEY, holder.session, 0, b"e" * 32)
    machine.poll(0)
    noise = _handshake(True, KEY, "a", holder.session, _NONCE, ALL_FEATURES, b"entropy")
    fields = {"flow": 0, "hello": 0, "nonce": _NONCE, "buffer": 9}
    frame = frames.build(Kind.JOIN, **fields, extension=noise.write(body) if keyed else body)
    machine.receive([seal_join(holder.join_keys.join, frame)], "link", 0)
    outbox = machine.peers["a"].outbox
    assert (outbox is not None) == (len(body) >= 2 if keyed else not body)
    if outbox:
        assert not int(outbox.features) & ~int.from_bytes(body[:2])
        assert any(each[0] == Kind.WELCOME for each in machine.poll(0.1)[0][0])


_TERMS = TERMS.build({"features": 31, "ack_every": 32, "round_trip": 5, "later": b""})
HANDSHAKE_TARGETS = {
    "welcome": (
        welcome,
        [b"k" + script(build_offer(), _TERMS), b"-" + script(build_offer(), b"\0\x1f" + bytes(54))],
    ),
    "join": (join, [b"k\0\x1f", b"k\xff\xfflater", b"-", b"-" + b"\x09" * 50]),
}
