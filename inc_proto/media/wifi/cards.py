"""Wi-Fi cards in monitor mode, through Linux's packet sockets. They may come and go."""

import asyncio
import contextlib
import ctypes
import errno
import logging
import socket
import struct
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from inc_proto.errors import IncProtoError, InputError, NetworkError
from inc_proto.media import timestamps
from inc_proto.notices import Notices
from inc_proto.protocol.machine import Batch
from inc_proto.protocol.medium import Medium, Station
from inc_proto.wire.wifi import SOURCE_PLACE

# From Linux's headers.
_ALL_PROTOCOLS, _RADIOTAP_LINK, _ATTACH_FILTER = 3, 803, 26
_GET_FLAGS, _GET_MTU, _IS_UP, _FORCE_BUFFER = 0x8913, 0x8921, 1, 33
_UNFIT = (errno.ENETDOWN, errno.ENODEV, errno.ENXIO, errno.EMSGSIZE)
_FRAMES_PER_WAKE, _LARGEST_READ, _BUFFER = 128, 4096, 4 << 20
_RETRY = 0.5  # Seconds between looks for a card that is away.

log = logging.getLogger("inc_proto.net")


class Cards(Medium):
    """All of them listen, and the first that is there sends. `source` gives the address to hear.

    A card whose MTU is less than `mtu` counts as away, as one that was just replugged may be.
    """

    def __init__(
        self, devices: Sequence[str], waits: bool, mtu: int, source: Callable[[], bytes]
    ) -> None:
        super().__init__()
        if sys.platform != "linux":
            raise InputError("wifi: needs Linux")
        self.address = f"wifi:{','.join(devices)}"
        self._devices, self._waits, self._mtu, self._source = devices, waits, mtu, source
        self._sockets: dict[str, socket.socket] = {}
        self._notices, self._refusal = Notices(log), ""

    async def open(self, station: Station) -> None:
        self.station, self._loop = station, asyncio.get_running_loop()
        self._emptied_at = self._loop.time()
        try:
            for device in () if self._waits else self._devices:
                self._take_up(device)
            while not self._take_up_all():
                await asyncio.sleep(_RETRY)
        except BaseException:
            await self.close()
            raise
        station.run_beside(self._watch())

    async def close(self) -> None:
        for device in list(self._sockets):
            self._drop(device)

    def send(self, batches: list[Batch], now: float) -> None:
        for frame in (frame for batch in batches for frame in batch.frames):
            device = next((each for each in self._devices if each in self._sockets), None)
            try:
                if device:
                    self._sockets[device].send(frame)
                    self._refusal = ""
            except OSError as error:
                if device and error.errno in _UNFIT:
                    self._drop(device)  # The next look at it says why.
                elif error.errno not in (errno.EAGAIN, errno.ENOBUFS):  # Those are plain losses.
                    self._refusal = error.strerror or ""

    def refusal(self) -> str | None:
        return self._refusal or None

    def _take_up(self, device: str) -> None:
        sock = open_card(device, self._source(), self._mtu)
        self._sockets[device] = sock
        self._loop.add_reader(sock, self._read, device)

    def _take_up_all(self) -> bool:
        """Whether any card is there."""
        for device in (each for each in self._devices if each not in self._sockets):
            try:
                self._take_up(device)
            except IncProtoError as error:
                if isinstance(error.__cause__, PermissionError):
                    raise
                self._refusal = str(error)
                self._notices.warn(f"waiting for the card: {error}")
        if len(self._sockets) == len(self._devices) and self._notices.clear():
            log.warning("the card is back")
        return bool(self._sockets)

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(_RETRY)
            self._take_up_all()

    def _drop(self, device: str) -> None:
        with self._sockets.pop(device) as sock:
            self._loop.remove_reader(sock)

    def _read(self, device: str) -> None:
        frames, sock, emptied_at = [], self._sockets[device], self._emptied_at
        try:
            for _ in range(_FRAMES_PER_WAKE):
                frame, control, _, _ = sock.recvmsg(_LARGEST_READ, timestamps.CONTROL_SPACE)
                frames.append(frame)
        except BlockingIOError:
            self._emptied_at = self._loop.time()
        except OSError:
            self._drop(device)
        if frames:
            age = min(timestamps.age(control), self._loop.time() - emptied_at)
            self.station.received(frames, self.address, age)  # One source, whichever card heard.


def open_card(device: str, source: bytes, mtu: int) -> socket.socket:
    try:
        sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    except PermissionError as error:
        advice = "run as root, or with the capability CAP_NET_RAW"
        raise NetworkError(f"cannot use {device}: {advice}") from error
    except OSError as error:
        raise NetworkError(f"cannot use {device}: {error.strerror}") from error
    try:
        _attach_filter(sock, source)  # Before it is bound, so that nothing else slips in.
        sock.bind((device, _ALL_PROTOCOLS))
        if sock.getsockname()[3] != _RADIOTAP_LINK:
            raise NetworkError(f"{device} is not in monitor mode; run: {_monitor_steps(device)}")
        if not _ask(sock, device, _GET_FLAGS) & _IS_UP:
            raise NetworkError(f"{device} is down; run: ip link set {device} up")
        if (its_own := _ask(sock, device, _GET_MTU)) < mtu:
            advice = f"run: ip link set {device} mtu {mtu}"
            raise NetworkError(f"{device} has an MTU of only {its_own}; {advice}")
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        with contextlib.suppress(PermissionError):  # Root may go beyond net.core.rmem_max.
            sock.setsockopt(socket.SOL_SOCKET, _FORCE_BUFFER, _BUFFER)
        timestamps.enable(sock)
    except BaseException as error:
        sock.close()
        if not isinstance(error, OSError):
            raise
        if error.errno == errno.ENODEV:
            raise NetworkError(f"there is no device {device}; `iw dev` lists the cards") from error
        raise NetworkError(f"cannot use {device}: {error.strerror}") from error
    return sock


def _monitor_steps(device: str) -> str:
    """One that is brought up before it is on its channel may hear, and yet inject nothing."""
    radio = "phyN"
    with contextlib.suppress(OSError):
        radio = Path("/sys/class/net", device, "phy80211/name").read_text().strip()
    add = f"iw phy {radio} interface add {device} type monitor"
    link = f"ip link set {device}"
    tune = f"iw {device} set channel 6 HT20; {link} down; {link} up"
    return f"iw dev {device} del; {add}; {link} up; {tune}"


def mtu_of(device: str) -> int | None:
    if sys.platform != "linux":
        return None
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        return _ask(sock, device, _GET_MTU)
    return None


def _ask(sock: socket.socket, device: str, request: int) -> int:
    import fcntl  # Windows has none.

    answer = fcntl.ioctl(sock, request, struct.pack("16s24x", device.encode()))
    return int(struct.unpack_from("@H" if request == _GET_FLAGS else "@i", answer, 16)[0])


def _attach_filter(sock: socket.socket, source: bytes) -> None:
    """Classic BPF: pass only frames whose second address, behind the radiotap header, is this."""
    at, high, low = SOURCE_PLACE.start, int.from_bytes(source[:2]), int.from_bytes(source[2:])
    program = [
        (0x30, 0, 0, 3),  # Load the high byte of radiotap's length,
        (0x64, 0, 0, 8),  # shift it,
        (0x07, 0, 0, 0),  # keep it in X,
        (0x30, 0, 0, 2),  # load the low byte,
        (0x4C, 0, 0, 0),  # join the two,
        (0x07, 0, 0, 0),  # and keep that in X.
        (0x48, 0, 0, at),  # Load two bytes of the address,
        (0x15, 0, 3, high),  # and refuse the frame if they differ.
        (0x40, 0, 0, at + 2),  # The same for the other four.
        (0x15, 0, 1, low),
        (0x06, 0, 0, _LARGEST_READ),  # Pass it.
        (0x06, 0, 0, 0),  # Refuse it.
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("@HBBI", *step) for step in program))
    reference = struct.pack("@HP", len(program), ctypes.addressof(code))
    sock.setsockopt(socket.SOL_SOCKET, _ATTACH_FILTER, reference)
