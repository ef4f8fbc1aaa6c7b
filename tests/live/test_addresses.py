"""Feed addresses as ffmpeg's users write them."""

import json
import signal
import subprocess
import sys

import pytest

from inc_proto import InputError
from inc_proto.live.addresses import FeedAddress
from tests.commands import ANY_PORT
from tools import lan


@pytest.mark.parametrize(
    ("url", "listening", "endpoint", "local"),
    [
        ("udp://@:5000", True, "0.0.0.0:5000", None),
        ("udp://:5000", True, "0.0.0.0:5000", None),
        ("udp://@:5000", False, "127.0.0.1:5000", None),
        ("udp://@:5000?localaddr=10.0.0.1", True, "10.0.0.1:5000", None),
        ("udp://0.0.0.0:5000?localaddr=10.0.0.1", True, "10.0.0.1:5000", None),
        ("UDP://@239.1.1.1:5000/?localaddr=10.0.0.1", True, "239.1.1.1:5000", "10.0.0.1"),
        ("udp://10.0.0.2:5000?localaddr=10.0.0.1", False, "10.0.0.2:5000", "10.0.0.1"),
        ("udp://[ff15::1%eth7]:5000", True, "[ff15::1%eth7]:5000", None),
    ],
)
def test_what_an_address_means(url, listening, endpoint, local):
    address = FeedAddress.parse(url, listening=listening)
    assert (str(address.endpoint), address.local) == (endpoint, local)


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("udp://@", "HOST:PORT"),
        ("udp://239.1.1.1:5?localaddr=", "IPv4 address"),
        ("udp://239.1.1.1:5?localaddr=10.0.0.1&ttl=4", "keep only localaddr"),
        ("udp://[ff15::1]:5?localaddr=10.0.0.1", "name the device"),
        ("udp://10.0.0.2:5?localaddr=10.0.0.1", "two addresses"),
    ],
)
def test_addresses_that_are_refused(url, words):
    with pytest.raises(InputError, match=words):
        FeedAddress.parse(url, listening=True)


@pytest.mark.parametrize(
    ("group", "choice"),
    [("239.1.1.1", "{}:{}?localaddr=192.168.50.{}"), ("ff15::1", "[{}%cam]:{}")],
)
def test_a_multicast_comes_from_and_goes_to_a_second_network(namespaces, start, group, choice):
    """The camera and the player are at rx1. Both hosts' routes prefer the first network."""
    with lan.segment(receivers=1) as segment:
        pair = f"ip link add cam type veth peer name cam netns {segment.namespace('rx1')}"
        segment.shell("sender", pair)
        for number, host in enumerate(segment.hosts, 1):
            segment.shell(
                host,
                "ip link set cam up",
                f"ip address add 192.168.50.{number}/24 dev cam",
                f"ip address add fd50::{number}/64 dev cam nodad",
            )
        near = {"prefix": segment.on("sender")}
        source, out = (f"udp://{choice.format(group, port, 1)}" for port in (5000, 6000))
        receiver = start("receive", "a", "--listen", ANY_PORT, "--out", out, **near)
        sender = start("send", f"a={source}", "--to", receiver.address(), "--json", **near)
        sender.address()
        camera = [*segment.on("rx1"), sys.executable, "-c", CAMERA_AND_PLAYER, group]
        assert subprocess.run(camera, capture_output=True, timeout=60).stdout == b"picture\n"
        sender.send_signal(signal.SIGINT)
        assert json.loads(sender.succeeds())["feeds"]["a"]["offered"] == 1


CAMERA_AND_PLAYER = """
import socket, struct, sys
group, cam = sys.argv[1], struct.pack("@i", socket.if_nametoindex("cam"))
if ":" in group:
    family, level = socket.AF_INET6, socket.IPPROTO_IPV6
    join, choose = socket.IPV6_JOIN_GROUP, socket.IPV6_MULTICAST_IF
    request, choice = socket.inet_pton(family, group) + cam, cam
else:
    family, level = socket.AF_INET, socket.IPPROTO_IP
    join, choose = socket.IP_ADD_MEMBERSHIP, socket.IP_MULTICAST_IF
    request = choice = socket.inet_aton(group) + bytes(4) + cam
player = socket.socket(family, socket.SOCK_DGRAM)
player.bind(("", 6000))
player.setsockopt(level, join, request)
player.setsockopt(level, choose, choice)
player.sendto(b"picture", (group, 5000))
print(player.recv(99).decode())
"""


@pytest.mark.parametrize("role", ["send", "receive"])
def test_a_localaddr_that_is_not_this_hosts_is_named(namespaces, start, role):
    url = "udp://239.1.1.1:5000?localaddr=192.168.50.9"
    own = {
        "send": [f"a={url}", "--to=127.0.0.1:9"],
        "receive": ["a", "--listen", ANY_PORT, "--out", url],
    }
    with lan.segment(receivers=1) as segment:
        status, _, error = start(role, *own[role], prefix=segment.on("rx1")).result()
    assert status == 1
    assert "localaddr" in error.splitlines()[-1]
