"""HOST:PORT as users write it, resolved once."""

import errno
import ipaddress
import socket
from dataclasses import dataclass, replace
from typing import Any

from inc_proto.errors import InputError

SocketAddress = tuple[Any, ...]
AddressLike = str | SocketAddress  # HOST:PORT, or a tuple as the socket module has them.

_WSAEACCES = 10013
_LINK_SCOPE = 2  # Of an IPv6 group, in the low bits of its second byte.


@dataclass(frozen=True)
class Endpoint:
    family: socket.AddressFamily
    address: SocketAddress
    zone: str | None = None  # IPv6's device, by name: its number changes when it is made again.

    @classmethod
    def resolve(
        cls, given: AddressLike, *, listening: bool = False, zone_may_come: bool = False
    ) -> "Endpoint":
        """A listener may give port 0, for any free one. A name with both kinds means IPv4."""
        text = _as_text(given)
        host, _, port = text.rpartition(":")
        if host.startswith("[") and host.endswith("]"):
            host = host[1:-1]
        elif ":" in host:
            host = ""
        is_port = port.isascii() and port.isdigit() and len(port) <= 5 and int(port) <= 65535
        if not host or not is_port or not (listening or int(port)):
            raise InputError(
                f"bad address {text!r}: write HOST:PORT or [IPV6]:PORT, with a port of 1 to 65535"
            )
        bare, _, zone = host.partition("%")
        by_name = zone_may_come and ":" in bare and zone and not zone.isdigit()
        try:
            found = socket.getaddrinfo(bare if by_name else host, int(port), type=socket.SOCK_DGRAM)
            first = min(found, key=lambda entry: entry[0] != socket.AF_INET)
            address: SocketAddress = first[-1]
            if zone and not by_name:
                zone = socket.if_indextoname(address[3]) if address[3] else ""
        except (OSError, ValueError) as error:
            reason = error.strerror if isinstance(error, OSError) else "not a host name"
            raise InputError(f"cannot resolve {host!r}: {reason}") from None
        return cls(first[0], address, zone or None)

    def with_port(self, port: int) -> "Endpoint":
        return replace(self, address=(self.address[0], port, *self.address[2:]))

    def on(self, interface: str | None) -> "Endpoint":
        """With this zone, if it is an address that means nothing without one."""
        ip = self.ip
        local = ip.packed[1] & 0xF <= _LINK_SCOPE if ip.is_multicast else ip.is_link_local
        return replace(self, zone=interface) if interface and self.ipv6 and local else self

    def __str__(self) -> str:
        host, port = self.address[:2]
        zone = f"%{self.zone}" if self.zone else ""
        return f"[{self.ip}{zone}]:{port}" if self.ipv6 else f"{host}:{port}"

    @property
    def ipv6(self) -> bool:
        return self.family == socket.AF_INET6

    @property
    def ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
        return ipaddress.ip_address(self.address[0].partition("%")[0])

    @property
    def is_broadcast(self) -> bool:
        """Only the kernel knows each subnet's broadcast address. Connecting sends nothing."""
        if self.ipv6 or self.ip.is_loopback or self.ip.is_multicast:
            return False
        with socket.socket(self.family, socket.SOCK_DGRAM) as probe:
            refusal = probe.connect_ex((self.address[0], 9))
        return refusal in (errno.EACCES, _WSAEACCES) or self.address[0] == "255.255.255.255"


def _as_text(given: object) -> str:
    match given:
        case str():
            return given
        case (host, port) | (host, port, _, 0):
            return f"[{host}]:{port}" if ":" in str(host) else f"{host}:{port}"
        case (host, port, _, scope):
            return f"[{str(host).partition('%')[0]}%{scope}]:{port}"
    raise InputError(f"bad address {given!r}: give 'HOST:PORT' or (host, port)")
