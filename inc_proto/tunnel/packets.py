"""Check what crosses the tunnel, and find its addresses and the lane of its flow.

That is an IP packet, or a *train*: consecutive TCP segments under one IP and TCP header, as the
kernel makes for segmentation offload. The kernel at the far end takes it whole, or cuts it up.
"""

import secrets
import struct

MTU = 1500
# Longer trains save CPU time and headers, but CoDel drops a train whole.
MAX_SEGMENTS = 8
LONGEST_WAIT = 5.0  # Seconds that a packet may wait for an absent peer, or for a paused process.
TRAIN = 1  # A first byte that no IP packet has.
TRAIN_HEADER = struct.Struct("!BHH")  # TRAIN, the TCP header's offset, and a segment's payload.

_IPV4_HEADER, _IPV6_HEADER, _TCP_HEADER = 20, 40, 20
_IPV4_FIELDS = struct.Struct("!BxH2xHxB2x4s4s")  # Version, length, fragment, protocol, addresses.
_IPV6_FIELDS = struct.Struct("!4xHBx16s16s")  # Payload length, next header, addresses.
_FRAGMENT_BITS = 0x3FFF  # "More fragments", and the offset.
_TCP, _FRAGMENT, _TCP_LENGTH_PLACE = 6, 44, 12
_IPV6_OPTIONS = frozenset({0, 43, 60})  # Hop-by-hop, routing and destination options.
_WITH_PORTS = frozenset({_TCP, 17, 33, 132, 136})  # And UDP, DCCP, SCTP and UDP-Lite.
_PORTS = 4  # Bytes.
# Flows with ports share so many of the 256 lanes. ICMP, fragments and the like have the rest, so
# that a ping never meets a download in its lane.
_PORT_LANES, _OTHER_LANES = 240, 16
# RFC 8290 salts the hash, so that nobody can aim at another flow's lane. Python hashes bytes with
# SipHash; a CRC is linear, and keeps its collisions under any salt.
_SALT = secrets.token_bytes(16)
_CONGESTION_EXPERIENCED = 0b11  # Of the ECN field, in which 0 is "not capable" (RFC 3168).
_IPV4_CHECKSUM = slice(10, 12)

Heading = tuple[bytes, bytes, int]  # The source, the destination and the lane.


def heading_of(data: bytes) -> Heading | None:
    """None if it is malformed. Checksums and options are for the kernel that receives it."""
    if len(data) < _IPV4_HEADER:
        return None
    start = TRAIN_HEADER.size if data[0] == TRAIN else 0
    if not (parsed := _parse_ip(data, start)):
        return None
    source, destination, protocol, end = parsed
    if not (protocol == _TCP and _is_train(data, end) if start else len(data) <= MTU):
        return None
    if protocol not in _WITH_PORTS:
        return source, destination, _PORT_LANES + hash(_SALT + source + destination) % _OTHER_LANES
    if len(data) < end + _PORTS:
        return None
    flow = _SALT + source + destination + data[end : end + _PORTS]
    return source, destination, hash((flow, protocol)) % _PORT_LANES


def mark_congestion(data: bytes) -> bytes | None:
    """With ECN's mark, in place of a drop; None if its flow would not heed one.

    `data` has passed `heading_of`. Each segment of a train gets the mark.
    """
    start = TRAIN_HEADER.size if data[0] == TRAIN else 0
    ipv4 = data[start] >> 4 == 4
    field = _CONGESTION_EXPERIENCED if ipv4 else _CONGESTION_EXPERIENCED << 4
    if not data[start + 1] & field:
        return None
    packet = bytearray(data[start:])
    packet[1] |= field
    if ipv4:
        adjust_ipv4_checksum(packet, packet[1] - data[start + 1])
    return data[:start] + packet


def adjust_ipv4_checksum(packet: bytearray, growth: int) -> None:
    """The header's 16-bit words have grown by so much in all. A wrong checksum stays wrong."""
    checksum = int.from_bytes(packet[_IPV4_CHECKSUM])
    packet[_IPV4_CHECKSUM] = ((checksum - growth) % 0xFFFF).to_bytes(2)


def is_tcp(data: bytes) -> bool:
    """`data` has passed `heading_of`."""
    parsed = _parse_ip(data, 0)
    return data[0] == TRAIN or (parsed is not None and parsed[2] == _TCP)


def is_unicast(address: bytes) -> bool:
    """Not a group, IPv4's broadcast address or its reserved block."""
    return address[0] < (224 if len(address) == 4 else 255)


def _parse_ip(data: bytes, start: int) -> tuple[bytes, bytes, int, int] | None:
    """The source, the destination, the protocol, and where that protocol's header begins."""
    size, version = len(data) - start, data[start] >> 4
    if version == 4 and size >= _IPV4_HEADER:
        first, length, fragment, protocol, source, target = _IPV4_FIELDS.unpack_from(data, start)
        header = 4 * (first & 0xF)
        if length == size and _IPV4_HEADER <= header <= size:
            protocol = _FRAGMENT if fragment & _FRAGMENT_BITS else protocol
            return source, target, protocol, start + header
    elif version == 6 and size >= _IPV6_HEADER:
        length, protocol, source, target = _IPV6_FIELDS.unpack_from(data, start)
        end = start + _IPV6_HEADER
        while protocol in _IPV6_OPTIONS and end + 1 < len(data):
            protocol, end = data[end], end + 8 * (data[end + 1] + 1)
        if _IPV6_HEADER + length == size and end <= len(data):
            return source, target, protocol, end
    return None


def _is_train(data: bytes, tcp: int) -> bool:
    """The kernel writes a checksum where the offset says: a false one could forge the source."""
    _, offset, segment = TRAIN_HEADER.unpack_from(data)
    if TRAIN_HEADER.size + offset != tcp or len(data) < tcp + _TCP_HEADER:
        return False
    header = 4 * (data[tcp + _TCP_LENGTH_PLACE] >> 4)
    fits = header >= _TCP_HEADER and offset + header + segment <= MTU
    return fits and 0 < len(data) - tcp - header <= MAX_SEGMENTS * segment
