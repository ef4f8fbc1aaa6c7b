"""Fuzz targets for channel files and captures. See targets.py."""

import json

from inc_proto import InputError
from inc_proto.capture.dissection import Dissector
from inc_proto.capture.observer import Observer
from inc_proto.capture.udp import Datagram
from inc_proto.capture.wording import describe
from inc_proto.channel.files import parse_channel
from inc_proto.channel.sampling import Slots
from tools.fuzz.extended import EXTENDED_FRAMES, handshake_frames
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
    datagrams = [Datagram(piece, ("::1", 1), ("::1", 2)) for piece in pieces(data)]
    entries = list(Dissector(Observer(KEY)).entries(datagrams))
    assert all(map(describe, entries))
    assert json.loads(json.dumps(entries)) == entries
    assert sum(each["size"] for each in entries) == sum(len(each.payload) for each in datagrams)


_TOML = [
    b'process = "markov"\ntransitions = [[0.5, 0.5], [1, 0]]\n[[state]]\nloss = [0.3, 0.1]\n'
    b"[[state]]\n[[state.mode]]\nairtime = 0.5\nreception = [0, 0.5, 0.5, 0]\n",
    b'version = 1\nprocess = "periodic"\nsequence = [0, 0]\n[[state]]\nloss = [0.5]\n',
    b"[[state]]\nfrequency = 1\nreception = [0, 0, 0, 1]\n",
]

FORMAT_TARGETS = {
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
