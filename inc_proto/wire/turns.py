"""The headers with which stations take turns on a half-duplex channel, in Construct.

Each goes in front of a whole frame. A definition covers what follows the first byte.
"""

from enum import IntEnum
from typing import Any

from construct import GreedyBytes, Int8ub, Int16ub, Int24ub, Int32ub, Struct, this

from inc_proto.errors import ProtocolError
from inc_proto.limits import MAX_RADIO_RATE, MIN_RADIO_RATE
from inc_proto.wire.frames import FLOW, Fields, parse_among, rule

TICK = 0.01  # Seconds: the unit of `left`, `txdelay` and `burst`.
GRAIN = 32  # Bytes: the unit of `extra` and `wanted`.
WHOLE_DUTY = 10_000
SHORTEST_FRAME = 15  # Dire Wolf drops what is shorter than two addresses and a control byte.


class TurnKind(IntEnum):
    TURN = 0x2D
    ANSWER = 0x2E
    CALL = 0x2F


_OF_A_BURST = (
    "turn" / Int8ub * "Counts the sender's bursts, wrapping",
    "left" / Int16ub * "From the end of this frame to the first slot, in units of 10 ms",
    "asked" / Int32ub * "Bit k (of value 2^k): flow k has a slot",
    "last" / Int8ub * "The flow whose slot comes last",
    "extra" / Int8ub * "That slot is longer by so many times 32 bytes",
)
_FRAME = "frame" / GreedyBytes * "A whole frame of the sender's"

TURN = Struct(*_OF_A_BURST, _FRAME)

CALL = Struct(
    *_OF_A_BURST,
    "rate" / Int24ub * "Bits per second on the air",
    rule((this.rate >= MIN_RADIO_RATE) & (this.rate <= MAX_RADIO_RATE), "rate not 300 to 1000000"),
    "txdelay" / Int8ub * "From keying up to the first frame, in units of 10 ms",
    "slot" / Int8ub * "Bytes on the air that a slot holds",
    "duty" / Int16ub * "The share of any hour that a station may transmit, in units of 0.01%",
    rule((this.duty >= 1) & (this.duty <= WHOLE_DUTY), "duty not 1 to 10000"),
    "burst" / Int16ub * "The longest burst, in units of 10 ms",
    "gap" / Int16ub * "Seconds for which the sender may be silent in a session",
    _FRAME,
)

ANSWER = Struct(
    "turn" / Int8ub * "That of the burst which it answers",
    *FLOW,
    "left" / Int16ub * "From the end of this frame to that of the last, in units of 10 ms",
    "wanted" / Int8ub * "0, or it asks for another slot, longer by so many times 32 bytes",
    "frame" / GreedyBytes * "A whole frame of the receiver's; or zeros, for none",
)

# Each header's definition. None has a tag.
FRAMES: dict[int, tuple[Any, int]] = {
    TurnKind.TURN: (TURN, 0),
    TurnKind.ANSWER: (ANSWER, 0),
    TurnKind.CALL: (CALL, 0),
}


def parse(frame: bytes) -> tuple[TurnKind, Fields]:
    """Check the header's form, but not the frame behind it."""
    fields = parse_among(FRAMES, frame)
    if frame[0] == TurnKind.ANSWER and not any(fields.frame):
        fields.frame = b""
    elif not fields.frame:
        raise ProtocolError("it holds no frame")
    return TurnKind(frame[0]), fields


def build(kind: TurnKind, **fields: object) -> bytes:
    body: bytes = FRAMES[kind][0].build(fields)
    return (bytes([kind]) + body).ljust(SHORTEST_FRAME, b"\0")


def header_size(kind: TurnKind) -> int:
    return 1 + sum(field.sizeof() for field in FRAMES[kind][0].subcons[:-1])
