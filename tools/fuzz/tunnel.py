"""The fuzz target for inner packets, with valid inputs to start from. See targets.py."""

import struct
import sys
from ipaddress import ip_address, ip_network

from inc_proto import Sender
from inc_proto.tunnel.addresses import AddressPlan, parse_interface, parse_subnet
from inc_proto.tunnel.hub import Hub
from inc_proto.tunnel.offload import from_frame, to_frame
from inc_proto.tunnel.packets import is_tcp

OWN = [parse_interface("10.99.0.1/24"), parse_interface("fd99::1/64")]
SPOKES = {"alice": ["10.99.0.2", "fd99::2", "192.168.7.0/24"], "bob": ["10.99.0.3", "fd99::3"]}
PLAN = AddressPlan(OWN, {name: list(map(parse_subnet, each)) for name, each in SPOKES.items()})
ICMP, TCP, UDP = 1, 6, 17


def ip_packet(source, destination, payload=b"\0\1\0\2data", protocol=UDP, fragment=0):
    """With no checksum, which the tunnel leaves to the kernel."""
    addresses = ip_address(source).packed + ip_address(destination).packed
    if ip_address(source).version == 6:
        return struct.pack("!IHBB", 6 << 28, len(payload), protocol, 64) + addresses + payload
    fields = 0x45, 20 + len(payload), fragment, 64, protocol
    return struct.pack("!BxH2xHBB2x", *fields) + addresses + payload


def tcp_packet(source, destination, data=b""):
    return ip_packet(source, destination, struct.pack("!HH8xBB6x", 1, 2, 0x50, 0x10) + data, TCP)


def train(source, destination, size, segment=1000, offset=None):
    packet = tcp_packet(source, destination, bytes(size))
    return struct.pack("!BHH", 1, offset or len(packet) - size - 20, segment) + packet


class _Recorder(list):
    stale_packets = 0

    def write(self, packet):
        self.append(packet)
        return True


def inner_packet(data):
    """Whatever alice sends is counted once, and passes only if it is whole and from her."""
    written = _Recorder()
    hub = Hub(Sender(SPOKES, "127.0.0.1:9"), PLAN, written, relay=False)
    hub.take_from_spoke("alice", data)
    alice = hub.status().peers["alice"]
    assert alice.received_packets + sum(alice.dropped.values()) == 1
    assert written == [data] * alice.received_packets
    if written:
        frame = to_frame(data)
        packet, checksum_start = frame[10:], int.from_bytes(frame[6:8], sys.byteorder)
        if packet[0] >> 4 == 4:
            source, size, header = packet[12:16], int.from_bytes(packet[2:4]), 20
        else:
            source, size, header = packet[8:24], 40 + int.from_bytes(packet[4:6]), 40
        assert size == len(packet)
        assert not any(frame[:10]) or header <= checksum_start <= size - 20
        assert from_frame(frame) == data
        assert is_tcp(data) or not any(frame[:10])
        assert any(ip_address(source) in ip_network(each) for each in SPOKES["alice"])
    hub.take_from_device(data)


VALID_PACKETS = [
    ip_packet("10.99.0.2", "10.99.0.1"),
    ip_packet("192.168.7.9", "10.99.0.3", bytes(20), TCP),
    ip_packet("10.99.0.2", "10.99.0.1", b"x", fragment=185),
    ip_packet("10.99.0.3", "10.99.0.1", bytes(8), ICMP),
    ip_packet("fd99::2", "fd99::1"),
    ip_packet("fd99::2", "fd99::3", b"", 59),
    ip_packet("fd99::2", "fd99::1", bytes([UDP]) + bytes(15), 60),
    tcp_packet("10.99.0.2", "10.99.0.1"),
    train("10.99.0.2", "10.99.0.1", 30, 10),
    train("fd99::2", "fd99::1", 30, 10),
]
