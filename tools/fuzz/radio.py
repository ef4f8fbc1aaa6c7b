"""Fuzz targets for a modem's bytes, AX.25, and the headers of turns. See targets.py."""

import contextlib
import json
from io import BytesIO
from itertools import pairwise

from inc_proto.capture.dissection import Dissector
from inc_proto.capture.observer import Observer
from inc_proto.capture.overhearing import Overhearing
from inc_proto.capture.reading import read_capture
from inc_proto.capture.wording import describe
from inc_proto.errors import ProtocolError
from inc_proto.limits import MAX_RADIO_MTU
from inc_proto.media.turns.leading import TurnSettings
from inc_proto.sim.virtual_network import LINK, SENDER
from inc_proto.wire.kiss import FEND, Callsign, Command, KissParser, encode, parse_ui, ui_header
from tools.fuzz.scripts import NAMES, pieces, script
from tools.soak.turns import RadioNetwork

_HEADER = ui_header(Callsign("N0CALL", 1))
_DATA = dict.fromkeys(NAMES, b"hello" * 40)


def kiss(data):
    """However bytes are cut, they give the same frames, and each frame survives a round trip."""
    stream, parser = data[4:], KissParser()
    # Four cuts: a call for every few bytes would take most of the time.
    ends = sorted(byte * len(stream) // 255 for byte in data[:4])
    cut = [each for at, end in pairwise([0, *ends, None]) for each in parser.feed(stream[at:end])]
    whole = KissParser().feed(stream)
    assert cut == whole
    for frame in whole:
        assert 0 < len(frame) <= MAX_RADIO_MTU
        assert KissParser().feed(encode(Command.DATA, frame)) == [frame]


def ax25(data):
    """A callsign that is taken is one that a user could have given, so it is safe to print."""
    with contextlib.suppress(ProtocolError):
        callsign, frame = parse_ui(data)
        assert Callsign.parse(str(callsign)) == callsign
        assert data[len(_HEADER) :] == frame


def _network():
    return RadioNetwork(_DATA, 0, TurnSettings(9600), mtu=200, cleartext=(SENDER, *NAMES))


def turns(data):
    """A stranger replays frames under headers of its own. No byte is wrong, and the sender ends."""
    network, heard = _network(), [b""]
    network.link.tap = lambda frame, *_: heard.append(frame)
    for step in pieces(data):
        network.run(0.7)
        frame = step[1:] + heard[-1 - sum(step[:1]) % len(heard)][len(step[1:]) :]
        for station in (SENDER, *NAMES):
            network.inject([frame], LINK, station)
    assert network.run(1e6)
    for name, peer in network.sender.peers.items():
        assert network.received[name] == _DATA[name] or peer.error


def overheard(data):
    """Any capture of a modem's bytes can be printed and overheard."""
    capture, overhearing = list(read_capture(BytesIO(FEND + data))), Overhearing()
    entries = list(Dissector(Observer(None)).entries(capture))
    assert all(map(describe, entries))
    assert json.loads(json.dumps(entries)) == entries
    for datagram in capture:
        overhearing.take(datagram.payload)


def radio_recording():
    network, heard = _network(), []
    network.link.tap = lambda frame, *_: heard.append(frame)
    network.run()
    return heard


_FRAMES = radio_recording()
_STREAM = b"".join(encode(Command.DATA, _HEADER + frame) for frame in _FRAMES)

RADIO_TARGETS = {
    "kiss": (
        kiss,
        [
            b"\1\2\x40\x80" + _STREAM[:300],
            b"\x20\xa0\xb0\xd0junk\xc0\1\xff\xc0\0\xdb\xdc\xdb\xdd\xc0\xc0",
        ],
    ),
    "ax25": (ax25, [_HEADER + b"-", ui_header(Callsign("A"))]),
    "turns": (turns, [script(*(b"\0" + each[:size] for each in _FRAMES)) for size in (6, 21)]),
    "overheard": (overheard, [_STREAM]),
}
