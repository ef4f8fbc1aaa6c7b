"""Find this protocol's frames among all that a card in monitor mode hears."""

from typing import Any

from construct import ConstructError

from inc_proto.errors import ProtocolError
from inc_proto.wire.wifi import DOT11, NO_SIGNAL, parse_radiotap, split_dot11


def unwrap(packet: bytes) -> tuple[bytes, dict[str, Any]] | None:
    """The frame, and what the two headers tell. None if it is damaged, or another network's."""
    try:
        radiotap = parse_radiotap(packet)
        notes, body = split_dot11(radiotap.frame)
        # A driver may set the flags and the duration.
        header = DOT11.parse(radiotap.frame[:1] + bytes(3) + radiotap.frame[4 : DOT11.sizeof()])
    except (ProtocolError, ConstructError):
        return None
    if header.uplink > 1:
        return None
    return body, {
        "link": header.link.hex(),
        "uplink": bool(header.uplink),
        "mcs": radiotap.mcs,
        "rate": radiotap.bit_rate,
        "signal": radiotap.signal,
        "chosen_mcs": notes.mcs,
        "reported_signal": None if notes.signal == NO_SIGNAL else notes.signal,
    }
