"""Fuzz targets for radiotap and the 802.11 header. See targets.py."""

import json

import construct as c

from inc_proto.capture.dissection import Dissector
from inc_proto.capture.observer import Observer
from inc_proto.capture.udp import RADIOTAP, find_datagram
from inc_proto.capture.wording import describe_wifi
from inc_proto.errors import ProtocolError
from inc_proto.protocol.settings import SenderSettings
from inc_proto.sim.virtual_network import LINK
from inc_proto.wire import wifi
from tools.fuzz.scripts import NAMES
from tools.soak.fading import FadingNetwork

# Radiotap's fields 0 to 19, apart from the parser's tables: name, alignment, and definition.
_FIELDS = [
    ("tsft", 8, c.Int64ul), ("flags", 1, c.Byte), ("rate", 1, c.Byte), ("channel", 2, c.Int16ul[2]),
    ("fhss", 2, c.Byte[2]), ("signal", 1, c.Int8sb), ("noise", 1, c.Int8sb), ("lock", 2, c.Int16ul),
    ("attenuation", 2, c.Int16ul), ("db_attenuation", 2, c.Int16ul), ("power", 1, c.Int8sb),
    ("antenna", 1, c.Byte), ("db_signal", 1, c.Byte), ("db_noise", 1, c.Byte),
    ("rx_flags", 2, c.Int16ul), ("tx_flags", 2, c.Int16ul), ("rts_retries", 1, c.Byte),
    ("retries", 1, c.Byte), ("xchannel", 4, c.Bytes(8)), ("mcs", 1, wifi.MCS_FIELD),
]  # fmt: skip


def _if_present(bit, name, alignment, field):
    padding = c.Padding(lambda this: -this._io.tell() % alignment)
    return name / c.If(c.this.present >> bit & 1, c.FocusedSeq("it", padding, "it" / field))


_HEADER = c.Struct(
    *wifi.RADIOTAP.subcons,
    c.If(c.this.present & 1 << 31, c.RepeatUntil(lambda word, *_: word < 1 << 31, c.Int32ul)),
    *(_if_present(bit, *field) for bit, field in enumerate(_FIELDS)),
)


def _by_definition(data):
    try:
        length = wifi.RADIOTAP.parse(data).length
        header = _HEADER.parse(c.Bytes(length).parse(data))
    except c.ConstructError:
        return None
    if (flags := header.flags or 0) & 0x40:
        return None
    mcs = header.mcs.index if header.mcs and header.mcs.known & 2 else None
    frame = data[length:-4] if flags & 0x10 else data[length:]
    return frame, header.signal, mcs, header.tx_flags is not None


def radiotap(data):
    """The fast parsers agree with the definitions, and any capture of it can be printed."""
    try:
        frame, signal, mcs, _, is_own = wifi.parse_radiotap(data)
    except ProtocolError:
        assert _by_definition(data) is None
        return
    assert _by_definition(data) == (frame, signal, mcs, is_own)
    for entry in Dissector(Observer(None)).entries([find_datagram(RADIOTAP, data, 0)]):
        header = wifi.DOT11.parse(b"\x08\0\0\0" + frame[4:])
        notes = header.mcs, header.signal, header.wrong_rate
        assert wifi.split_dot11(frame) == (notes, frame[wifi.DOT11.sizeof() :])
        assert describe_wifi(entry["wifi"]) and json.loads(json.dumps(entry)) == entry


def notes(data):
    """Whatever address 3 says of signals and rates, each receiver gets its exact bytes."""
    sent = dict.fromkeys(NAMES, bytes(range(256)) * 40)
    network = FadingNetwork(sent, "fading:30@0", SenderSettings(tuple(sent)))
    forged = iter([data[at : at + 3] for at in range(0, len(data) - 2, 3)])
    at = wifi.OVERHEARD.sizeof() + wifi.SOURCE_PLACE.stop + 1

    def forge(raw, source, _):
        return [
            raw[:at] + next(forged, raw[at : at + 3]) + raw[at + 3 :] if source == LINK else raw
        ]

    network.meddler = forge
    assert network.run()
    assert network.received == sent


_FRAME = wifi.dot11_header(b"link", True, wifi.Notes(3, -70)) + b"\x19" + bytes(40)
# As Linux writes it for a card with two antennas: three bitmaps, a timestamp, and a checksum.
_TWO_ANTENNAS = bytes.fromhex(
    "00002900 2b4008a0 200800a0 20080000 0102030405060708 1000 3c144001 c400 0000 070003 c200c001"
)
_EVERY_FIELD = bytes.fromhex("00003800 ffff0f00") + bytes([2]) * 48
_HEADERS = wifi.injected_header(7), wifi.overheard_header(0, -90), _TWO_ANTENNAS, _EVERY_FIELD

WIFI_TARGETS = {
    "radiotap": (radiotap, [header + _FRAME for header in _HEADERS]),
    "notes": (notes, [b"\0\x80\0\7\x7e\0" * 8, b"\xff\x7f\1" * 24]),
}
