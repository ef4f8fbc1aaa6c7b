"""The IP and UDP headers around a datagram, and the link layers around those."""

import ipaddress
import struct
from collections.abc import Collection
from functools import lru_cache
from typing import Any, NamedTuple

from inc_proto.capture import wifi
from inc_proto.errors import InputError

HostPort = tuple[str, int]

RAW_IP, RADIOTAP = 101, 127
# For each link type, the size of its header and the place of its EtherType, if it has one.
_LINK_LAYERS = {
    0: (4, None),  # BSD loopback
    1: (14, 12),  # Ethernet
    RAW_IP: (0, None),
    108: (4, None),  # OpenBSD loopback
    113: (16, 14),  # Linux cooked
    228: (0, None),  # IPv4
    229: (0, None),  # IPv6
    276: (20, 0),  # Linux cooked, version 2
}
_IP_ETHERTYPES, _VLAN_ETHERTYPES = (b"\x08\x00", b"\x86\xdd"), (b"\x81\x00", b"\x88\xa8")
_UDP, _IPV6_FRAGMENT, _IPV6_OPTIONS = 17, 44, (0, 43, 60)
_HOP_LIMIT, _DONT_FRAGMENT, _MORE_FRAGMENTS = 64, 0x4000, 0x2000
_IPV4 = struct.Struct(">BBHHHBBH4s4s")
_IPV6 = struct.Struct(">IHBB16s16s")
_UDP_HEADER = struct.Struct(">HHHH")


class Datagram(NamedTuple):
    payload: bytes
    source: HostPort | None = None
    destination: HostPort | None = None
    time: float | None = None  # Seconds since 1970.
    fault: str | None = None  # Why the payload is not whole.
    wifi: dict[str, Any] | None = None  # What its radiotap and 802.11 headers tell.


def build_packet(payload: bytes, source: HostPort, destination: HostPort) -> bytes:
    """An IPv4 or IPv6 packet, with true checksums."""
    hosts = _packed(source[0]), _packed(destination[0])
    length = _UDP_HEADER.size + len(payload)
    fields = source[1], destination[1], length
    # Both versions' pseudo-headers have the same sum as this one.
    pseudo_header = b"".join(hosts) + struct.pack(">HH", _UDP, length)
    checksum = _checksum(pseudo_header + _UDP_HEADER.pack(*fields, 0) + payload)
    datagram = _UDP_HEADER.pack(*fields, checksum or 0xFFFF) + payload
    if len(hosts[0]) == 16:
        return _IPV6.pack(6 << 28, length, _UDP, _HOP_LIMIT, *hosts) + datagram
    start = 0x45, 0, _IPV4.size + length, 0, _DONT_FRAGMENT, _HOP_LIMIT, _UDP
    return _IPV4.pack(*start, _checksum(_IPV4.pack(*start, 0, *hosts)), *hosts) + datagram


def check_link_types(used: Collection[int]) -> None:
    """A packet of another type is skipped, but a capture of nothing else deserves a reason."""
    if used and RADIOTAP not in used and _LINK_LAYERS.keys().isdisjoint(used):
        raise InputError(
            f"its link type, {min(used)}, is not Ethernet, raw IP, Linux cooked or BSD loopback, "
            "nor radiotap"
        )


def find_datagram(link_type: int, packet: bytes, time: float | None) -> Datagram | None:
    """None unless the packet holds a UDP header, or is a frame of the medium `wifi:`.

    Checksums are not checked: on the host that sends a packet, they are filled in after capture.
    """
    if link_type == RADIOTAP and (found := wifi.unwrap(packet)):
        return Datagram(found[0], time=time, wifi=found[1])
    if link_type not in _LINK_LAYERS:
        return None
    start, place = _LINK_LAYERS[link_type]
    if place is not None:
        while (ethertype := packet[place : place + 2]) in _VLAN_ETHERTYPES:
            place, start = start + 2, start + 4
        if ethertype not in _IP_ETHERTYPES:
            return None
    try:
        return _parse_ip(packet[start:], time)
    except (struct.error, IndexError):
        return None


def _parse_ip(packet: bytes, time: float | None) -> Datagram | None:
    if packet[0] >> 4 == 4:
        _, _, _, _, fragment, _, protocol, _, *hosts = _IPV4.unpack_from(packet)
        start, offset, more = 4 * (packet[0] & 15), fragment & 0x1FFF, fragment & _MORE_FRAGMENTS
    elif packet[0] >> 4 == 6:
        _, _, protocol, _, *hosts = _IPV6.unpack_from(packet)
        start, offset, more = _IPV6.size, 0, 0
        while protocol in _IPV6_OPTIONS:
            protocol, start = packet[start], start + 8 + 8 * packet[start + 1]
        if protocol == _IPV6_FRAGMENT:
            protocol, fragment = struct.unpack_from(">BxH", packet, start)
            start, offset, more = start + 8, fragment >> 3, fragment & 1
    else:
        return None
    if protocol != _UDP or offset or start < _IPV4.size:
        return None
    *ports, length, _ = _UDP_HEADER.unpack_from(packet, start)
    payload, fault = packet[start + _UDP_HEADER.size : start + length], None
    if more:
        fault = "an IP fragment; fragments are not reassembled"
    elif length < _UDP_HEADER.size:
        fault = "the UDP length is impossible"
    elif start + length > len(packet):
        fault = f"only {len(payload)} of {length - _UDP_HEADER.size} bytes were captured"
    source, destination = zip(map(_host_text, hosts), ports, strict=True)
    return Datagram(payload, source, destination, time, fault)


def _checksum(data: bytes) -> int:
    """RFC 1071. As 2**16 is 1 modulo 0xFFFF, one division adds all the 16-bit words."""
    return -(int.from_bytes(data) << 8 * (len(data) % 2)) % 0xFFFF


@lru_cache(maxsize=64)
def _packed(host: str) -> bytes:
    return ipaddress.ip_address(host).packed


@lru_cache(maxsize=64)
def _host_text(packed: bytes) -> str:
    return str(ipaddress.ip_address(packed))
