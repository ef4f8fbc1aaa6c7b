"""Open UDP sockets for unicast, multicast and broadcast, on a chosen interface."""

import contextlib
import errno
import ipaddress
import socket
import struct
import sys
from collections.abc import Iterator
from typing import NamedTuple

from inc_proto.errors import InputError, NetworkError
from inc_proto.media.udp.address import Endpoint, SocketAddress

LINUX = sys.platform == "linux"
RECEIVE_BUFFER = 4 << 20
_KERNEL_BYTES_PER_DATAGRAM = 2560  # What a 1500-byte datagram costs of a receive buffer.

# From <linux/in.h> and <linux/in6.h>; Python does not name them.
_IP_MTU_DISCOVER, _IP_MTU, _IP_MULTICAST_ALL = 10, 14, 49
_IPV6_MTU_DISCOVER, _IPV6_MTU = 23, 24
_NEVER_FRAGMENT = 3  # PMTUDISC_PROBE: it also ignores ICMP "too big", which anyone can forge.


class _Interface(NamedTuple):
    """Named by the user as a device, or as one of its IPv4 addresses."""

    name: str = ""
    number: int = 0
    address: bytes = bytes(4)

    @classmethod
    def find(cls, text: str | None, endpoint: Endpoint) -> "_Interface":
        if (text := endpoint.zone if text is None else text) is None:
            return cls()
        if not endpoint.ipv6:
            with contextlib.suppress(ValueError):
                return cls(address=ipaddress.IPv4Address(text).packed)
        known = {name: number for number, name in socket.if_nameindex()}
        if text not in known:
            absent = OSError(errno.ENODEV, "No such device")
            raise InputError(f"no interface {text!r}; this host has {', '.join(known)}") from absent
        if not LINUX and not endpoint.ipv6:
            raise InputError("on this system, give --interface as one of its IPv4 addresses")
        return cls(text, known[text])

    def request(self, group: bytes) -> bytes:
        """An `ip_mreq`, or on Linux an `ip_mreqn`, which can name the device."""
        return group + self.address + (struct.pack("@i", self.number) if LINUX else b"")

    def scope(self, endpoint: Endpoint) -> SocketAddress:
        return (*endpoint.address[:3], self.number) if endpoint.ipv6 else endpoint.address


@contextlib.contextmanager
def _opening(endpoint: Endpoint, purpose: str) -> Iterator[socket.socket]:
    sock = None
    try:
        sock = socket.socket(endpoint.family, socket.SOCK_DGRAM)
        sock.setblocking(False)
        _enlarge(sock, socket.SO_RCVBUF, RECEIVE_BUFFER)
        _enlarge(sock, socket.SO_SNDBUF, 1 << 20)
        yield sock
    except OSError as error:
        if sock:
            sock.close()
        shared = not endpoint.ip.is_loopback and error.errno != errno.EADDRINUSE
        hint = "; check the address, or choose a network with --interface" if shared else ""
        raise NetworkError(f"cannot {purpose} {endpoint}: {error.strerror}{hint}") from error


def _enlarge(sock: socket.socket, option: int, size: int) -> None:
    """Linux caps the size silently; macOS refuses one that is too large."""
    for attempt in (size, size // 4, size // 16):
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, option, attempt)
            return


def buffered_datagrams(sock: socket.socket) -> int:
    return sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // _KERNEL_BYTES_PER_DATAGRAM


def open_listener(endpoint: Endpoint, interface: str | None = None) -> socket.socket:
    device = _Interface.find(interface, endpoint)
    address = device.scope(endpoint)
    with _opening(endpoint, "listen on") as sock:
        if endpoint.ip.is_multicast or endpoint.is_broadcast:
            # Several receivers on one host may share a group, but never a unicast port.
            reuse = getattr(socket, "SO_REUSEPORT", None) if not LINUX else None
            sock.setsockopt(socket.SOL_SOCKET, reuse or socket.SO_REUSEADDR, 1)
            if not LINUX:  # Only Linux can bind to a group and still reply from its own address.
                address = ("", address[1])
        if LINUX and device.name:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.name.encode())
        sock.bind(address)
        if endpoint.ip.is_multicast and endpoint.ipv6:
            request = endpoint.ip.packed + struct.pack("@I", device.number)
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
        elif endpoint.ip.is_multicast:
            request = device.request(endpoint.ip.packed)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
            if LINUX:  # Or it also hears the group on interfaces that other sockets joined.
                sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
    return sock


def open_sender(endpoint: Endpoint, interface: str | None, ttl: int, port: int) -> socket.socket:
    """The socket stays unconnected, since replies come from addresses other than a group's."""
    device = _Interface.find(interface, endpoint)
    route_mtu(endpoint, interface)
    with _opening(endpoint, f"send from port {port} to" if port else "send to") as sock:
        _aim(sock, endpoint, device, ttl, port)
    return sock


def destination_of(endpoint: Endpoint, interface: str | None) -> SocketAddress:
    """On Linux it names no device, as the socket is bound to it. So it outlives that device."""
    if endpoint.ip.is_loopback:
        return endpoint.address
    return (_Interface() if LINUX else _Interface.find(interface, endpoint)).scope(endpoint)


def route_mtu(endpoint: Endpoint, interface: str | None) -> int | None:
    """Where the system tells. With no route, it raises NetworkError."""
    device = _Interface.find(interface, endpoint)
    with _opening(endpoint, "send to") as probe, probe:
        _aim(probe, endpoint, device, ttl=1, port=0)
        probe.connect(destination_of(endpoint, interface))  # It sends nothing.
        option = (socket.IPPROTO_IPV6, _IPV6_MTU) if endpoint.ipv6 else (socket.IPPROTO_IP, _IP_MTU)
        return probe.getsockopt(*option) if LINUX else None


def _aim(sock: socket.socket, endpoint: Endpoint, device: _Interface, ttl: int, port: int) -> None:
    if endpoint.ipv6:
        level, discover = socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER
        sock.setsockopt(level, socket.IPV6_MULTICAST_HOPS, ttl)
        if device.number:
            sock.setsockopt(level, socket.IPV6_MULTICAST_IF, device.number)
        local = "::1" if endpoint.ip.is_loopback else "::"
    else:
        level, discover = socket.IPPROTO_IP, _IP_MTU_DISCOVER
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        sock.setsockopt(level, socket.IP_MULTICAST_TTL, ttl)
        # Linux sends from the device that has the bound address, whichever that is at the time.
        if device.number or (any(device.address) and not LINUX):
            choice = device.request(bytes(4)) if LINUX else device.address
            sock.setsockopt(level, socket.IP_MULTICAST_IF, choice)
        local = "127.0.0.1" if endpoint.ip.is_loopback else socket.inet_ntoa(device.address)
    if LINUX:
        # On a lossy link, one lost fragment would lose the whole datagram.
        sock.setsockopt(level, discover, _NEVER_FRAGMENT)
        if device.name:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.name.encode())
    sock.bind((local, port))
