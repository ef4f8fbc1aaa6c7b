"""Inner packets, and the addresses that decide where they go."""

import struct
from ipaddress import ip_address

import pytest

from inc_proto import InputError
from inc_proto.tunnel.addresses import AddressPlan, parse_interface, parse_subnet
from inc_proto.tunnel.offload import from_frame
from inc_proto.tunnel.packets import heading_of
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
