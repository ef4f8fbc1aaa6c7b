"""A KISS modem as a medium. Each batch is one key-up; the layers above say when, and how much."""

import asyncio
import contextlib
import logging

from inc_proto.errors import NetworkError
from inc_proto.media.kiss.ports import SerialPort, Streams, TcpPort, reason_for
from inc_proto.media.turns.air import TAIL, key_up_wait
from inc_proto.notices import Notices
from inc_proto.protocol.machine import Address, Batch
from inc_proto.protocol.medium import Medium, Station
from inc_proto.wire.kiss import Command, KissParser, encode
from inc_proto.wire.turns import TICK

_HDLC_OVERHEAD = 4  # Two flags and the checksum.
_RETRY_EVERY = 0.5  # Seconds.
_MOST_UNWRITTEN = 1 << 17  # Bytes. Beyond them, frames are lost as on the air.
_MUCH_JUNK = 32  # Bytes. A modem's greeting may be more, but then frames follow.
_USUAL_ACCESS = {Command.PERSISTENCE: 63, Command.SLOT_TIME: 10}  # KISS's defaults.
_KEYED_UP_WITHIN = 0.03  # Seconds. Until then, a change of settings may still hold a frame back.

log = logging.getLogger("inc_proto.net")


class Modem(Medium):
    """With `waits`, opening waits for a modem that is missing. One that goes is always awaited."""

    def __init__(
        self, address: str, port: TcpPort | SerialPort, mtu: int, waits: bool, sets_up: bool
    ) -> None:
        super().__init__(frame_size=mtu, overhead=_HDLC_OVERHEAD)
        self.address, self._port, self._waits, self._sets_up = address, port, waits, sets_up
        self._streams: Streams | None = None
        self._notices = Notices(log)
        self._parser, self._frames_heard = KissParser(), 0
        self._has_sent = False

    async def open(self, station: Station) -> None:
        self.station = station
        await self._connect(self._waits)
        station.run_beside(self._listen())

    async def close(self) -> None:
        if self._streams and self._has_sent and self._sets_up:
            try:
                await asyncio.sleep(_KEYED_UP_WITHIN)
            finally:
                self._write(_settings(_USUAL_ACCESS))  # Other programs may share the modem.
        await self._disconnect()

    def send(self, batches: list[Batch], now: float) -> None:
        for frames, _, _ in batches:
            data = b"".join(encode(Command.DATA, frame) for frame in frames)
            self._write(self._setup(sum(map(len, frames))) + data)
            self._has_sent = True

    def advice(self, heard: Address) -> str:
        if not self._streams:
            return f"; the modem at {self.address} is gone"
        if self._hears_only_junk:
            return f"; {self._junk_notice}"
        if self._frames_heard:
            return "; the modem does pass on frames, so check that both ends have the same settings"
        return "; the modem passed on no frame at all, so check the port and the radio's settings"

    @property
    def _hears_only_junk(self) -> bool:
        return not self._frames_heard and self._parser.junk >= _MUCH_JUNK

    @property
    def _junk_notice(self) -> str:
        return f"what comes from {self.address} is not KISS; {self._port.remedy}"

    def _setup(self, size: int) -> bytes:
        """Before each key-up, as the modem may have been reset. Turns replace its random waits."""
        seconds = {
            Command.TXDELAY: self.capabilities.turnaround,
            Command.TXTAIL: TAIL,
            Command.SLOT_TIME: key_up_wait(size),
        }
        ticks = {command: round(each / TICK) for command, each in seconds.items()}
        return _settings(ticks | {Command.PERSISTENCE: 255}) if self._sets_up else b""

    def _write(self, data: bytes) -> None:
        writer = self._streams[1] if self._streams else None
        if writer and not writer.is_closing():
            if writer.transport.get_write_buffer_size() < _MOST_UNWRITTEN:
                writer.write(data)
            else:
                self._notices.warn(f"the modem at {self.address} takes no frames")

    async def _connect(self, waits: bool) -> None:
        while True:
            try:
                self._streams, self._parser = await self._port.open(), KissParser()
                return
            except OSError as error:
                problem = f"cannot open {self.address}: {reason_for(error)}"
                if not waits:
                    raise NetworkError(f"{problem}; {self._port.remedy}") from None
                self._notices.warn(f"waiting for the modem: {problem}", topic="gone")
            await asyncio.sleep(_RETRY_EVERY)

    async def _disconnect(self) -> None:
        streams, self._streams = self._streams, None
        if streams:
            streams[1].close()
            try:
                with contextlib.suppress(OSError):
                    await asyncio.wait_for(streams[1].wait_closed(), _RETRY_EVERY)
            finally:
                streams[1].transport.abort()

    async def _listen(self) -> None:
        while self._streams:
            with contextlib.suppress(OSError):
                while data := await self._streams[0].read(1 << 12):
                    self._take(data)
            self._notices.warn(f"lost the modem at {self.address}; waiting for it", topic="gone")
            await self._disconnect()
            await asyncio.sleep(_RETRY_EVERY)
            await self._connect(waits=True)

    def _take(self, data: bytes) -> None:
        for frame in self._parser.feed(data):
            if self._notices.clear():
                log.info("the modem at %s works", self.address)
            self._frames_heard += 1
            # A modem passes a frame on only when it has all of it.
            self.station.received([frame], self.address, len(frame) * self._port.byte_time)
        if self._hears_only_junk:
            self._notices.warn(self._junk_notice)


def _settings(values: dict[Command, int]) -> bytes:
    return b"".join(encode(command, bytes([value])) for command, value in values.items())
