"""KISS, between a host and its modem (Chepponis and Karn, 1987), and AX.25's UI frames."""

import re
from enum import IntEnum
from typing import NamedTuple

from construct import Bytes, GreedyBytes, Int8ub, OneOf, Struct

from inc_proto.errors import InputError, ProtocolError
from inc_proto.limits import MAX_RADIO_MTU
from inc_proto.wire.frames import parse_exactly

FEND, _FESC = b"\xc0", b"\xdb"
_ESCAPED_FEND, _ESCAPED_FESC = b"\xdb\xdc", b"\xdb\xdd"
_BAD_ESCAPE = re.compile(rb"\xdb(?![\xdc\xdd])")
_LONGEST_ESCAPED = 2 * (1 + MAX_RADIO_MTU)


class Command(IntEnum):
    """For the modem's first port. Times are in units of 10 ms."""

    DATA = 0
    TXDELAY = 1
    PERSISTENCE = 2
    SLOT_TIME = 3
    TXTAIL = 4


def encode(command: Command, content: bytes) -> bytes:
    escaped = content.replace(_FESC, _ESCAPED_FESC).replace(FEND, _ESCAPED_FEND)
    return FEND + bytes([command]) + escaped + FEND


class KissParser:
    """Takes a modem's bytes, cut anywhere, and skips all but the data frames of its first port."""

    def __init__(self) -> None:
        self.junk = 0  # Bytes that were in no such frame.
        self._unended = b""
        self._in_frame = False  # Not before the first FEND, nor in a frame that is too long.

    def feed(self, data: bytes) -> list[bytes]:
        *ended, self._unended = (self._unended + data).split(FEND)
        frames = []
        for piece in ended:
            if self._in_frame and (frame := _data_of(piece)):
                frames.append(frame)
            else:
                self.junk += len(piece)
            self._in_frame = True
        if len(self._unended) > _LONGEST_ESCAPED or not self._in_frame:
            self.junk += len(self._unended)
            self._unended, self._in_frame = b"", False
        return frames


def _data_of(piece: bytes) -> bytes:
    if not piece or piece[0] != Command.DATA or _BAD_ESCAPE.search(piece):
        return b""
    frame = piece[1:].replace(_ESCAPED_FEND, FEND).replace(_ESCAPED_FESC, _FESC)
    return frame if len(frame) <= MAX_RADIO_MTU else b""


UI_FRAME = Struct(
    "destination" / Bytes(7) * "The address `INC`",
    "source" / Bytes(7) * "The station's callsign and SSID",
    "control" / OneOf(Int8ub, (0x03,)) * "`0x03`: unnumbered information",
    "protocol" / OneOf(Int8ub, (0xF0,)) * "`0xF0`: no layer 3",
    "frame" / GreedyBytes * "A TURN, CALL or ANSWER",
)

UI_HEADER_SIZE = sum(field.sizeof() for field in UI_FRAME.subcons[:-1])
_RESERVED, _COMMAND, _LAST_ADDRESS = 0x60, 0x80, 0x01  # Bits of an address's seventh byte.
_CALLSIGN = re.compile(r"([A-Z0-9]{1,6})(?:-(1[0-5]|[0-9]))?")


class Callsign(NamedTuple):
    call: str
    ssid: int = 0

    @classmethod
    def parse(cls, text: object) -> "Callsign":
        if not (match := isinstance(text, str) and _CALLSIGN.fullmatch(text.upper())):
            raise InputError(
                f"{text!r} is not a callsign like N0CALL or N0CALL-1: "
                "up to six letters and digits, then -0 to -15 if you like"
            )
        return cls(match[1], int(match[2] or 0))

    def __str__(self) -> str:
        return f"{self.call}-{self.ssid}" if self.ssid else self.call

    def address(self, flags: int) -> bytes:
        shifted = bytes(letter << 1 for letter in self.call.ljust(6).encode())
        return shifted + bytes([_RESERVED | self.ssid << 1 | flags])


_DESTINATION = Callsign("INC").address(_COMMAND)


def ui_header(source: Callsign) -> bytes:
    addresses = {"destination": _DESTINATION, "source": source.address(_LAST_ADDRESS)}
    header: bytes = UI_FRAME.build(addresses | {"control": 0x03, "protocol": 0xF0, "frame": b""})
    return header


def is_ui(frame: bytes) -> bool:
    """Whether it is addressed as ours are. No turn header begins so."""
    return frame.startswith(_DESTINATION[:6])


def parse_ui(frame: bytes) -> tuple[Callsign, bytes]:
    fields = parse_exactly(UI_FRAME, frame)
    *letters, last = fields.source
    call = bytes(letter >> 1 for letter in letters).decode().rstrip(" ")
    if not is_ui(frame) or not last & _LAST_ADDRESS or not re.fullmatch("[A-Z0-9]+", call):
        raise ProtocolError("not straight from a callsign to INC")
    return Callsign(call, last >> 1 & 15), fields.frame
