"""Real multicast and broadcast, with no link shim, inside network namespaces."""

import pytest

from tests.commands import eventually, partial_bytes
from tests.net.conftest import GROUP
from tools import lan

pytestmark = pytest.mark.usefixtures("namespaces")


@pytest.mark.usefixtures("transport")
def test_coding_beats_any_retransmission_by_the_mediums_own_counters(begin):
    with lan.segment(0.5, 50) as segment:
        begin(segment, GROUP, "--rate=50M", size=4_000_000)[1]()
        down, up = segment.medium_bytes()
    assert 8_000_000 / down > 0.53  # Without coding, at most 0.48.
    assert up < 0.02 * down


@pytest.mark.parametrize(
    ("to", "names"),
    [
        (lan.BROADCAST, lan.RECEIVERS),
        ("255.255.255.255", lan.RECEIVERS),
        (f"[{lan.GROUP_V6}]", lan.RECEIVERS),
        (lan.HOSTS["rx1"], ["rx1"]),
        ("[fe80::2]", ["rx1"]),
    ],
)
def test_every_kind_of_address(begin, to, names):
    interface = "--interface", lan.DEVICE
    with lan.segment(0.3, 50) as segment:
        report = begin(segment, f"{to}:9000", *interface, names=names, listen=interface)[1]()
    assert ("Classic-XOR" in report["operations"]) == (len(names) > 1)


@pytest.mark.parametrize(("options", "ttl"), [((), 1), (("--ttl=3",), 3)])
def test_multicast_stays_on_the_segment_unless_told(begin, options, ttl):
    with lan.segment() as segment:
        chain = f"chain in {{ type filter hook input priority 0; ip ttl != {ttl} drop; }}"
        segment.shell("rx1", f"nft 'table ip only {{ {chain}; }}'")
        begin(segment, GROUP, "--timeout=10", *options, names=["rx1"], size=1000)[1]()


@pytest.mark.parametrize("choice", [None, lan.DEVICE, lan.HOSTS["sender"]])
def test_a_host_with_two_interfaces(begin, choice):
    with lan.segment() as segment:
        segment.shell(
            "sender",
            "ip link add wrong up type veth peer name nowhere",
            "ip link set nowhere up",
            "ip address add 10.67.0.1/24 dev wrong",
            "ip route replace 239.0.0.0/8 dev wrong",
        )
        if choice:
            begin(segment, GROUP, "--interface", choice, size=1000)[1]()
        else:
            begin(segment, GROUP, "--timeout=1", size=1000)[0].fails(1, "rx1, rx2", "--interface")


def test_no_route_is_named_at_once(start, make):
    with lan.segment() as segment:
        segment.shell("sender", "ip route delete 239.0.0.0/8")
        arguments = "send", f"a={make('file', 1)}", "--to", GROUP, "--insecure"
        start(*arguments, prefix=segment.on("sender")).fails(1, "unreachable", "--interface")


def test_it_adapts_to_the_interfaces_mtu(begin):
    with lan.segment(0.1) as segment:
        segment.shell("sender", f"ip link set {lan.DEVICE} mtu 1280")
        assert begin(segment, GROUP)[1]()["packet_size"] == 1280 - 28 - 26


def test_it_goes_on_when_a_path_silently_drops_large_datagrams(begin):
    with lan.segment(0, 50) as segment:
        segment.shell("medium", "ip link set rx1 mtu 1100")
        assert begin(segment, GROUP)[1]()["packet_size"] == 1000 - 28 - 26


@pytest.mark.usefixtures("transport")
def test_it_goes_on_when_the_mtu_falls_in_mid_transfer(begin, tmp_path):
    with lan.segment() as segment:
        _, finish = begin(segment, GROUP, "--rate=16M", size=2_000_000)
        eventually(lambda: partial_bytes(tmp_path / "rx1") > 500_000)
        segment.shell("sender", f"ip link set {lan.DEVICE} mtu 1300")
        report = finish()
        down, _ = segment.medium_bytes()
    assert report["packet_size"] == 1300 - 28 - 26
    assert 0.99 * down < report["bytes_sent"] < 5_200_000  # Both sessions count, and it resumed.
