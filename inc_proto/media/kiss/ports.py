"""Where a modem is: a TCP port or a serial one."""

import asyncio
import os
from dataclasses import dataclass
from urllib.parse import urlsplit

from inc_proto.errors import InputError

DEFAULT_SERIAL_SPEED = 115_200
_CONNECT_WITHIN = 5.0  # Seconds.
_BITS_PER_BYTE = 10  # With a start bit and a stop bit.

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


@dataclass
class TcpPort:
    host: str
    port: int

    byte_time = 0.0
    remedy = "check that the modem runs, and that this is its KISS port"

    async def open(self) -> Streams:
        async with asyncio.timeout(_CONNECT_WITHIN):
            return await asyncio.open_connection(self.host, self.port)


@dataclass
class SerialPort:
    path: str
    speed: int

    remedy = "check the device, --serial-speed, and that the modem is in KISS mode"

    @property
    def byte_time(self) -> float:
        return _BITS_PER_BYTE / self.speed

    async def open(self) -> Streams:
        import serialx  # It takes a twentieth of a second to load.

        try:
            return await serialx.open_serial_connection(self.path, baudrate=self.speed)
        except OSError:
            raise
        except Exception as error:  # Its own, and those of termios for what is no terminal.
            raise OSError(f"it is no serial port that runs at {self.speed} bit/s") from error


def parse_port(address: str, serial_speed: int | None) -> TcpPort | SerialPort:
    place = address.removeprefix("kiss:")
    wrong = InputError(f"{address!r} is not like kiss://127.0.0.1:8001 or kiss:/dev/ttyUSB0")
    if not place.startswith("//") or place.startswith("///"):
        if not place or "://" in place or not place.isprintable():
            raise wrong
        return SerialPort(place.removeprefix("//"), serial_speed or DEFAULT_SERIAL_SPEED)
    if serial_speed is not None:
        raise InputError(f"--serial-speed is for a serial port, and {address} is not one")
    try:
        parts = urlsplit(address)
        if parts.hostname and parts.port and parts.netloc == place[2:] and "@" not in place:
            return TcpPort(parts.hostname.encode("idna").decode(), parts.port)
    except ValueError:
        pass
    raise wrong


def reason_for(error: OSError) -> str:
    if error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return error.strerror or str(error) or "it does not answer"
