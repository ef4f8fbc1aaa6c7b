"""Fuzz targets for one-way broadcast and shared feeds, and for what a listener stores."""

import contextlib
import tempfile
from pathlib import Path

from inc_proto import InputError, Medium, ProtocolError
from inc_proto.net.one_way.state import parse_state
from inc_proto.protocol.one_way.listener import Listener
from inc_proto.transfer.receiving.one_way.spool import Spool
from inc_proto.wire.broadcast import (
    Beacon,
    FeedSeal,
    Flag,
    SigningKeys,
    feed_ticket,
    read_feed_ticket,
    wrapper,
)
from inc_proto.wire.datagrams import Content, Piece
from inc_proto.wire.extension import SUM_INDEX, ExtendedKind, Feed, Shared
from inc_proto.wire.sealing import FrameSeal
from tools.fuzz.scripts import KEY, pieces, script

_KEYS, _SIZE, _TEXT = SigningKeys(bytes(32)), 128, b"the sender's own"
_BLOCK = _KEYS.seal_block(0, _TEXT)
_PACKETS = [
    FeedSeal(_KEYS).seal(index, Content(0, 50, index + 1, [Piece(0, 0, True, True, _TEXT)]), False)
    for index in range(3)
]


def _beacon(time, flags):
    beacon = Beacon(_KEYS.signer, time, 0, flags, 0, _SIZE, 0)
    return beacon.build(_KEYS.secret, [wrapper(KEY, "a", _KEYS.signer)], 200)[0]


def _solve_all(spool):
    for block in list(spool.ready):
        assert spool.solve(block) in (None, _TEXT)


def listener(data):
    """Another listener, with every key but the one that signs, has nothing else accepted."""
    is_feed, machine, now = len(data) % 2 == 1, Listener("a", Medium(), KEY, 60), 0.0
    seal = FrameSeal(_KEYS.key_for("frame"))
    machine.tune(is_feed, now)
    machine.receive([_beacon(1, Flag.FEED * is_feed)], None, now)
    for step in filter(None, pieces(data)):
        number = int.from_bytes(step[1 + (step[0] == ExtendedKind.FEED) :][:4])
        frame = step if step[0] == ExtendedKind.BEACON else seal.seal_run([step], number)[0]
        machine.receive([frame], None, now := now + 0.02)
        assert not machine.poll(now)
        assert machine.deadline() > now
    if feed := machine.current.feed:
        feed.finish()
        assert (datagrams := feed.read()) == [_TEXT] * len(datagrams)
        assert len(datagrams) <= len(_PACKETS)
        return
    with tempfile.TemporaryDirectory() as folder:
        spool = Spool(folder, _KEYS, _SIZE, keeps=False)
        spool.add(machine.current.frames)
        _solve_all(spool)


def spool(data):
    """Whatever lies in the folder, only the sender's block comes out."""
    with tempfile.TemporaryDirectory() as folder:
        steps = pieces(data)
        for name, content in zip(steps, steps, strict=False):
            with contextlib.suppress(OSError, ValueError):
                name = name.decode(errors="ignore").replace("/", "")
                Path(folder, f"{_KEYS.signer[:8].hex()}-{name}").write_bytes(content)
        _solve_all(Spool(folder, _KEYS, _SIZE, keeps=True))


def listener_state(data):
    with contextlib.suppress(InputError):
        taken = parse_state(data, "the state")
        assert isinstance(taken.newest, int)
        assert all(isinstance(signer, bytes) for signer in taken.finished)


def ticket(data):
    with contextlib.suppress(ProtocolError):
        assert data.startswith(feed_ticket(*read_feed_ticket(data, b"")))


_FILES = [
    Shared(1, 0, 0, 1, SUM_INDEX, _BLOCK).build(),
    Shared(2, 0, 1, 2, 1, b"other").build(),
    _beacon(2, Flag.ENDED),
]
_FEED = [
    Feed(0, 0, 1, 0, _PACKETS[0]).build(),
    Feed(0, 2, 1, 2, _PACKETS[2]).build(),
    Feed(2, 3, 1, 0, _PACKETS[1]).build(),
]
_STATE = b'{"format": "inc-proto listener", "version": 1, "newest": 7, "finished": ["00ff"]}'

BROADCAST_FRAMES = [_FEED[0] + bytes(12), _FILES[2]]
BROADCAST_TARGETS = {
    "listener": (listener, [script(*each) + bytes(n) for each in (_FILES, _FEED) for n in (0, 1)]),
    "spool": (spool, [script(b"0-1", bytes(10) + _BLOCK.ljust(_SIZE, b"\0"), b"1-2", b"torn")]),
    "listener_state": (listener_state, [_STATE]),
    "ticket": (ticket, [feed_ticket(_KEYS, _SIZE, 5)]),
}
