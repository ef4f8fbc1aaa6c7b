"""Fuzz targets for channel files, captures and key logs. See targets.py."""

import json

from inc_proto import InputError
from inc_proto.capture.dissection import Dissector
from inc_proto.capture.observer import Observer
from inc_proto.capture.udp import Datagram
from inc_proto.capture.wording import describe
from inc_proto.channel.files import parse_channel
from inc_proto.channel.sampling import Slots
from inc_proto.wire.extension import ExtendedKind
from inc_proto.wire.frames import Kind
from inc_proto.wire.keylog import LoggedKeys, parse_line
from inc_proto.wire.sealing import AckSeal, FrameSeal
from tools.fuzz.extended import EXTENDED_FRAMES, REPORTS, RETURNS, agreed, handshake_frames, sealed
from tools.fuzz.scripts import KEY, pieces, script
from tools.fuzz.version_1 import FRAMES


def channel(data):
    """Any text gives a channel that can be drawn from, or a message of one line."""
    try:
        parsed = parse_channel(data[1:], "toml" if data[:1] == b"t" else "trace")
    except InputError as error:
        assert "\n" not in str(error)
        return
    assert abs(sum(parsed.frequencies) - 1) < 1e-3
    ((state, receptions),) = Slots(parsed, 0).draw(1)
    assert len(receptions) == len(parsed.states[state])


def dissect(data):
    """Any datagrams give entries that can be printed, and that account for every byte."""
    _dissect(pieces(data))


def _dissect(frames, logged=()):
    datagrams = [Datagram(frame, ("::1", 1), ("::1", 2)) for frame in frames]
    entries = list(Dissector(Observer(KEY), logged=logged).entries(datagrams))
    assert all(map(describe, entries))
    assert json.loads(json.dumps(entries)) == entries
    assert sum(each["size"] for each in entries) == sum(len(each.payload) for each in datagrams)
    return entries


def key_log(data):
    """A line is refused in words that quote none of it, or gives keys that are written alike."""
    try:
        keys = parse_line(data)
    except ValueError as error:
        assert str(error) == "is not of a key log of version 1"
        return
    assert parse_line(keys.line()) == keys


def logged_dissect(data):
    """As `dissect`, for any ACKs and frames of the way back that a key log opens."""
    frames, back_seal = list(handshake_frames()), FrameSeal(_TERMS.way_back()[1])
    for step, body in enumerate(pieces(data), 1):
        if body[:1] == bytes([Kind.ACK]):
            frames.append(AckSeal(_TERMS.keys.ack).seal(0, step, body[2:]))
        else:
            frames.append(bytes([ExtendedKind.RETURN, 0]) + sealed(back_seal, body[2:]))
    return _dissect(frames, [_LOGGED])


_WELCOME, _, _TERMS = agreed(2)
_LOGGED = LoggedKeys(
    _WELCOME.session, _WELCOME.nonce, int(_TERMS.features), _TERMS.keys.ack, _TERMS.back
)

_TOML = [
    b'process = "markov"\ntransitions = [[0.5, 0.5], [1, 0]]\n[[state]]\nloss = [0.3, 0.1]\n'
    b"[[state]]\n[[state.mode]]\nairtime = 0.5\nreception = [0, 0.5, 0.5, 0]\n",
    b'version = 1\nprocess = "periodic"\nsequence = [0, 0]\n[[state]]\nloss = [0.5]\n',
    b"[[state]]\nfrequency = 1\nreception = [0, 0, 0, 1]\n",
]

FORMAT_TARGETS = {
    "key_log": (key_log, [_LOGGED.line()]),
    "logged_dissect": (logged_dissect, [script(*REPORTS, *RETURNS)]),
    "channel": (channel, [*(b"t" + text for text in _TOML), b"r10\n11\r\n\n00\n"]),
    "dissect": (
        dissect,
        [
            script(*FRAMES[:6]),
            script(*FRAMES[6:]),
            script(*handshake_frames(), *EXTENDED_FRAMES[::2]),
        ],
    ),
}
