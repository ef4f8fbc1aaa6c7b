"""Inner packets, and the addresses that decide where they go."""

import os
import struct
import subprocess
import sys
from ipaddress import ip_address

import pytest

from inc_proto import InputError
from inc_proto.tunnel.addresses import AddressPlan, parse_interface, parse_subnet
from inc_proto.tunnel.offload import from_frame, split_train
from inc_proto.tunnel.packets import heading_of, mark_congestion
from tools.fuzz.tunnel import ICMP, OWN, TCP, ip_packet, tcp_packet, train

V4, V6 = ("10.99.0.2", "10.99.0.1"), ("fd99::2", "fd99::1")


def plan(**spokes):
    subnets = {name: list(map(parse_subnet, text.split())) for name, text in spokes.items()}
    return AddressPlan(OWN, subnets)


@pytest.mark.parametrize("ends", [V4, V6])
def test_a_flow_keeps_its_lane_and_a_ping_never_shares_one(ends):
    def lane(port, rest=b""):
        return heading_of(ip_packet(*ends, port.to_bytes(2) + b"\0\x16" + rest, TCP))[2]

    assert lane(40000) == lane(40000, b"other data")
    lanes = {lane(port) for port in range(40000, 44000)}
    assert len(lanes) > 200
    source, destination, pings = heading_of(ip_packet(*ends, protocol=ICMP))
    assert (source, destination) == tuple(ip_address(end).packed for end in ends)
    assert pings in set(range(256)) - lanes


@pytest.mark.parametrize("ends", [V4, V6])
def test_a_train_goes_in_the_lane_of_its_connection(ends):
    assert heading_of(train(*ends, 8000)) == heading_of(tcp_packet(*ends)) is not None


@pytest.mark.parametrize("data", [b"", b"odd", b"even", b"\xff\xff"])
def test_a_checksum_that_the_kernel_left_open_is_completed(data):
    pseudo_header_sum = b"\x12\x34"
    packet = ip_packet(*V4, b"portxy" + pseudo_header_sum + data)
    done = from_frame(struct.pack("=BBHHHH", 1, 0, 0, 0, 20, 6) + packet)
    assert done[:26] + done[28:] == packet[:26] + packet[28:]
    covered = pseudo_header_sum + done[20:] + bytes(len(data) % 2)
    assert sum(word for (word,) in struct.iter_unpack("!H", covered)) % 0xFFFF == 0


def ones_sum(data):
    """RFC 1071's, word by word."""
    total = 0
    for (word,) in struct.iter_unpack("!H", data):
        total = sum(divmod(total + word, 0x10000))
    return total


def finished(packet, ecn=0, identity=0):
    """With an ECN field, and for IPv4 an identification and a header checksum."""
    packet = bytearray(packet)
    if packet[0] >> 4 == 6:
        packet[1] = 0x8F | ecn << 4
    else:
        packet[1], packet[4:6] = 0xB8 | ecn, identity.to_bytes(2)
        packet[10:12] = (0xFFFF - ones_sum(packet[:20])).to_bytes(2)
    return bytes(packet)


@pytest.mark.parametrize("ends", [V4, V6])
@pytest.mark.parametrize("before", [b"", b"\1\0\x14\0\x64"], ids=["packet", "train"])
def test_congestion_is_marked_only_for_a_flow_that_heeds_it(ends, before):
    packet = tcp_packet(*ends, b"data")
    assert mark_congestion(before + finished(packet)) is None
    for ecn in 1, 2, 3:
        marked = mark_congestion(before + finished(packet, ecn))
        assert (type(marked), marked) == (bytes, before + finished(packet, 3))


def test_a_mark_keeps_a_checksum_right_where_it_wraps_and_a_wrong_one_wrong():
    packet = ip_packet(*V4)
    wraps_at = int.from_bytes(finished(packet, 2)[10:12])
    for identity in range(wraps_at - 3, wraps_at + 3):
        assert mark_congestion(finished(packet, 2, identity)) == finished(packet, 3, identity)
    damaged = finished(packet, 2).replace(b"\x0a\x63", b"\x0a\x64", 1)
    assert ones_sum(mark_congestion(damaged)[:20]) != 0xFFFF


@pytest.mark.parametrize("ends", [V4, V6])
def test_a_long_train_is_split_as_if_tcp_had_sent_the_parts(ends):
    cwr, ack, push_and_fin = 0x80, 0x10, 0x09
    data = bytes(range(251)) * 80

    def part(start, end, flags):
        addresses = b"".join(ip_address(each).packed for each in ends)
        pseudo_sum = ones_sum(addresses + struct.pack("!HH", TCP, 24 + end - start))
        sequence = (2**32 - 9000 + start) % 2**32
        tcp = struct.pack("!HHIIBBHHH4s", 1, 2, sequence, 7, 0x60, flags, 9, pseudo_sum, 0, b"opts")
        packet = ip_packet(*ends, tcp + data[start:end], TCP)
        header = struct.pack("!BHH", 1, len(packet) - len(tcp) - (end - start), 1000)
        return header + finished(packet, identity=(0xFFFA + start // 1000) % 0x10000)

    parts = [
        part(0, 8000, cwr | ack),
        part(8000, 16000, ack),
        part(16000, 20080, ack | push_and_fin),
    ]
    assert split_train(part(0, 20080, cwr | ack | push_and_fin)) == parts
    assert all(heading_of(each) and split_train(each) == [each] for each in parts)


def test_each_process_salts_its_lanes_anew():
    packets = [ip_packet(*V4, bytes([0, port, 0, 22])) for port in range(20)]
    program = f"from {heading_of.__module__} import *; print([heading_of(p) for p in {packets}])"
    unsalted = os.environ | {"PYTHONHASHSEED": "0"}
    runs = {subprocess.check_output([sys.executable, "-c", program], env=unsalted) for _ in "ab"}
    assert len(runs) == 2


def test_the_fragments_of_a_datagram_stay_in_one_lane():
    first, last = ip_packet(*V4, fragment=0x2000), ip_packet(*V4, b"x", fragment=185)
    assert heading_of(first)[2] == heading_of(last)[2]


@pytest.mark.parametrize(
    "packet",
    [
        b"",
        ip_packet(*V4)[:-1],
        ip_packet(*V4) + b"x",
        ip_packet(*V6)[:-1],
        ip_packet(*V6)[:39],
        ip_packet(*V4, b"abc"),
        ip_packet(*V4, bytes(1481)),
        *(bytes([first]) + ip_packet(*V4)[1:] for first in (0x44, 0x4F, 0x55, 0x05)),
        ip_packet(*V6, bytes([TCP, 1]) + bytes(6), 60),
        train(*V4, 3000, offset=1),  # Its checksum would land in the source address.
        train(*V6, 3000, offset=20),
        train(*V4, 3000, segment=0),
        train(*V4, 3000, segment=1461),
        train(*V4, 8001),
        train(*V4, 0),
        train(*V4, 3000)[:5] + ip_packet(*V4, bytes(3000)),
    ],
    ids=len,
)
def test_malformed_packets(packet):
    assert heading_of(packet) is None


@pytest.mark.parametrize(
    ("address", "owner"),
    [
        ("10.99.0.2", "alice"),
        ("192.168.7.200", "alice"),
        ("192.168.7.9", "bob"),
        ("fd07::5", "alice"),
        ("198.51.100.1", "gateway"),
        *((kept, None) for kept in ("10.99.0.1", "10.99.0.77", "fd99::1", "2001:db8::1")),
        *((odd, None) for odd in ("127.0.0.1", "224.0.0.1", "255.255.255.255", "0.0.0.0")),
        ("::10.99.0.2", None),
    ],
)
def test_the_longest_prefix_owns_an_address(address, owner):
    owners = plan(
        alice="10.99.0.2 192.168.7.0/24 fd07::/64", bob="192.168.7.9", gateway="0.0.0.0/0"
    )
    assert owners.owner(ip_address(address).packed) == owner


def test_routes_are_added_only_beyond_the_tunnels_subnet():
    routes = plan(alice="10.99.0.2 fd99::2 192.168.7.0/24", gateway="::/0").routes
    assert list(map(str, routes)) == ["192.168.7.0/24", "::/1", "8000::/1"]


@pytest.mark.parametrize(
    ("spokes", "words"),
    [
        ({"a": "10.99.0.2", "b": "10.99.0.2"}, "both a and b"),
        ({"a": "fd99::1"}, "the hub's address"),
        ({"a": "10.99.0.2/24"}, "10.99.0.2 for the host, or 10.99.0.0/24"),
        ({"a": "10.99.0.256"}, "bad address"),
        ({"a": "fe80::1%eth0"}, "bad address"),
        ({"a": "239.1.1.1"}, "cannot be reached"),
        ({"a": "0.0.0.0"}, "cannot be reached"),
        ({"a": " ".join(f"fd07::{n}" for n in range(1025))}, "at most 1024"),
    ],
)
def test_plans_that_are_refused(spokes, words):
    with pytest.raises(InputError, match=words):
        plan(**spokes)


@pytest.mark.parametrize("text", ["10.99.0.1", "10.99.0.1/33", "127.0.0.2/8", "ff02::1/64", ""])
def test_own_addresses_that_are_refused(text):
    with pytest.raises(InputError):
        parse_interface(text)
