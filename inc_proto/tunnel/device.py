"""A Linux TUN device: make it, and move packets through it."""

import asyncio
import contextlib
import errno
import os
import re
import struct
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn

from inc_proto.errors import InputError, NetworkError
from inc_proto.tunnel.addresses import Interface, Subnet
from inc_proto.tunnel.configuration import Configuration
from inc_proto.tunnel.offload import from_frame, split_train, to_frame
from inc_proto.tunnel.packets import LONGEST_WAIT

_CLONE_DEVICE = "/dev/net/tun"
# From <linux/if_tun.h>.
_TUNSETIFF, _TUNSETOFFLOAD = 0x400454CA, 0x400454D0
_FLAGS = 0x1 | 0x1000 | 0x4000 | 0x8000  # IFF_TUN, IFF_NO_PI, IFF_VNET_HDR and IFF_TUN_EXCL.
_OFFLOADS = 0x1 | 0x2 | 0x4  # TUN_F_CSUM, TUN_F_TSO4 and TUN_F_TSO6.
_INTERFACE_REQUEST = struct.Struct("16sH22x")
_LARGEST_READ = 10 + 40 + 0xFFFF  # The virtio header, and IPv6's with its largest payload.
_BATCH = 64  # Packets in one turn. More saves wake-ups, and keeps the socket waiting longer.
_PULSE = 1.0  # Seconds between looks at an idle device, so that a longer gap means a pause.
_MOST_QUEUED = 1 << 14  # Packets dropped after a pause. The kernel queues 500 unless told more.
_ALTERNATIVE = "`inc-proto send NAME=udp://HOST:PORT` carries datagrams without one"


class Device:
    """Any descriptor that reads and writes one frame of `offload` at a time."""

    def __init__(
        self, name: str, descriptor: int, configuration: Configuration | None = None
    ) -> None:
        self.name, self._configuration = name, configuration
        self.stale_packets = 0
        self._descriptor = descriptor
        os.set_blocking(descriptor, False)

    async def keep_configured(self) -> NoReturn:
        assert self._configuration, "only `open_device` configures a device"
        await self._configuration.keep()

    def write(self, packet: bytes) -> bool:
        """Whether the kernel took it. A device that is down takes none."""
        try:
            os.write(self._descriptor, to_frame(packet))
        except OSError:
            return False
        return True

    async def read_into(self, take: Callable[[bytes], None]) -> NoReturn:
        """After a long pause of this process, what the kernel has queued is dropped.

        A TUN device does not tell a packet's age, so the length of the pause stands for it.
        """
        loop = asyncio.get_running_loop()
        failure: asyncio.Future[NoReturn] = loop.create_future()
        looked_at = loop.time()

        def read_batch() -> None:
            nonlocal looked_at
            try:
                for _ in range(_BATCH):
                    earlier, looked_at = looked_at, loop.time()
                    if looked_at > earlier + LONGEST_WAIT:
                        self._drop_queued()
                    for packet in split_train(from_frame(os.read(self._descriptor, _LARGEST_READ))):
                        take(packet)
            except BlockingIOError:
                pass
            except Exception as error:
                if isinstance(error, OSError) and error.errno in (errno.EBADFD, errno.EFAULT):
                    error = NetworkError(f"the device {self.name} was removed")
                if not failure.done():
                    failure.set_exception(error)

        loop.add_reader(self._descriptor, read_batch)
        try:
            while not failure.done():
                await asyncio.wait([failure], timeout=_PULSE)
                read_batch()
            await failure
        finally:
            loop.remove_reader(self._descriptor)

    def _drop_queued(self) -> None:
        """Raises BlockingIOError once the queue is empty."""
        for _ in range(_MOST_QUEUED):
            os.read(self._descriptor, _LARGEST_READ)
            self.stale_packets += 1


@contextlib.contextmanager
def open_device(
    name: str, addresses: Sequence[Interface], routes: Sequence[Subnet]
) -> Iterator[Device]:
    """The kernel removes the device and its routes with the descriptor, however the process ends.

    Call it outside any event loop: pyroute2 runs its own.
    """
    if not re.fullmatch(r"\w[\w.-]{0,14}", name, re.ASCII):
        raise InputError(f"bad device name {name!r}: use 1 to 15 letters, digits, _, . and -")
    descriptor = _create(name)
    try:
        yield Device(name, descriptor, Configuration(name, addresses, routes))
    finally:
        os.close(descriptor)


def _create(name: str) -> int:
    if sys.platform != "linux":
        raise NetworkError(f"the tunnel needs Linux for its TUN device; {_ALTERNATIVE}")
    import fcntl

    try:
        descriptor = os.open(_CLONE_DEVICE, os.O_RDWR)
    except OSError as error:
        raise NetworkError(
            f"a TUN device needs CAP_NET_ADMIN and {_CLONE_DEVICE} ({error.strerror}); "
            + _ALTERNATIVE
        ) from None
    try:
        request = _INTERFACE_REQUEST.pack(name.encode(), _FLAGS)
        fcntl.ioctl(descriptor, _TUNSETIFF, request)
        fcntl.ioctl(descriptor, _TUNSETOFFLOAD, _OFFLOADS)
    except OSError as error:
        os.close(descriptor)
        if error.errno == errno.EBUSY:
            raise NetworkError(f"the device {name} exists; choose another with --device") from None
        reason = "root or CAP_NET_ADMIN" if error.errno == errno.EPERM else "the kernel's support"
        raise NetworkError(
            f"a TUN device needs {reason} ({error.strerror}); {_ALTERNATIVE}"
        ) from None
    return descriptor
