"""Read the streams of a session in clear text, as a station that holds no key and never answers."""

import contextlib
from dataclasses import dataclass, field

from inc_proto.capture import layouts
from inc_proto.errors import InputError, ProtocolError
from inc_proto.protocol.medium import Capabilities
from inc_proto.protocol.receiving.session import Layout, ReceiveSession
from inc_proto.wire import frames
from inc_proto.wire.agreement import overheard_terms
from inc_proto.wire.extension import Feature
from inc_proto.wire.frames import Kind
from inc_proto.wire.sealing import FrameSeal

_MOST_STREAMS, _MOST_BYTES = 256, 1 << 28  # A day at 9600 bit/s is a third of those bytes.


class _NoSeal(FrameSeal):
    def verify(self, frame: bytes, number: int) -> bool:
        return True


@dataclass
class Overheard:
    """What one receiver was sent, as far as this station heard enough to decode it."""

    flow: int
    features: Feature
    stream: bytearray = field(default_factory=bytearray)
    datagrams: list[bytes] = field(default_factory=list)
    parcels: dict[int, bytes] = field(default_factory=dict)
    ended: bool = False


class Overhearing:
    """Nothing that it gives is authenticated."""

    def __init__(self) -> None:
        self.streams: list[Overheard] = []
        self._session = b""
        self._open: dict[int, tuple[int, ReceiveSession, Overheard]] = {}  # With each one's epoch.
        self._size = 0

    def take(self, frame: bytes) -> None:
        with contextlib.suppress(ProtocolError):
            frame = layouts.unwrapped(frame)
            if frame and frame[0] == Kind.WELCOME:
                self._welcome(frames.parse(frame)[1])
            elif frame and frame[0] in layouts.COUNTED and frame[0] != Kind.HELLO:
                for _, session, heard in self._open.values():
                    with contextlib.suppress(ProtocolError):
                        session.accept(frame, None, 0.0)
                        self._read(session, heard)

    def _welcome(self, welcome: frames.Fields) -> None:
        if not (terms := overheard_terms(welcome)):
            return
        if welcome.session != self._session:
            self._session, self._open = welcome.session, {}
        if welcome.flow in self._open and self._open[welcome.flow][0] >= welcome.epoch:
            return
        if len(self.streams) == _MOST_STREAMS:
            raise InputError(f"the capture holds over {_MOST_STREAMS} streams; split it")
        layout = Layout._make(welcome[name] for name in Layout._fields)
        radio = Capabilities(takes_turns=True)
        session = ReceiveSession(layout, _NoSeal(bytes(16)), terms, radio, None, 0.0)
        self.streams.append(Overheard(welcome.flow, terms.features))
        self._open[welcome.flow] = welcome.epoch, session, self.streams[-1]

    def _read(self, session: ReceiveSession, heard: Overheard) -> None:
        inbox, gained = session.inbox, list[bytes]()
        for parcel in filter(inbox.parcels.is_whole, inbox.parcels.report()):
            gained.append(heard.parcels.setdefault(parcel, inbox.parcels.collect(parcel)))
        if inbox.datagrams:
            gained += (datagrams := inbox.datagrams.read())
            heard.datagrams += datagrams
        while pieces := inbox.read():
            gained += pieces
            heard.stream += b"".join(pieces)
        heard.ended = inbox.ended
        self._size += sum(map(len, gained))
        if self._size > _MOST_BYTES:
            raise InputError(f"the capture holds over {_MOST_BYTES >> 20} MiB of content; split it")
