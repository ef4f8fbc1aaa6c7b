"""The commands, with real TUN devices inside network namespaces."""

import filecmp
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from inc_proto.cli.keylog import read_key_log
from tests.conftest import skip_for
from tools import lan, tunnel_lab
from tools.tunnel_lab import HUB, Lab, inner

EXAMPLES = Path(__file__).parents[2] / "examples"
ONLY_NET_ADMIN = ["setpriv", "--bounding-set=-all,+net_admin", "--inh-caps=-all"]
A_HUB = ["tunnel", "hub", "a=10.99.0.2", "--address=10.99.0.1/24", "--to=127.0.0.1:9"]
A_SPOKE = ["tunnel", "spoke", "a", "--address=10.99.0.2/24", "--listen=127.0.0.1:0"]
ALONE = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


@pytest.fixture
def devices():
    skip_for(tunnel_lab.obstacle("setpriv", "unshare", "sshd", "scp"))


@pytest.fixture
def lab(devices, tmp_path):
    with lan.segment(0.3, 50, uplink_loss=0.1) as segment, Lab(segment, tmp_path) as lab:
        yield lab


def test_a_hub_and_two_spokes_with_only_cap_net_admin(lab, make, tmp_path):
    lab.segment.shell("rx1", "ip address add 192.168.7.9/24 dev lo")
    lab.start_end("rx1", prefix=ONLY_NET_ADMIN)
    lab.start_end("rx2", "--route=192.168.7.0/24")
    lab.start_end(HUB, "--rate=50M", behind={"rx1": "192.168.7.0/24"}, prefix=ONLY_NET_ADMIN)
    lab.await_spokes()
    for host in (HUB, "rx2"):
        for address, size in ((inner("rx1"), 1472), (inner("rx1", 6), 1452), ("192.168.7.9", 1472)):
            assert lab.answers(host, address, "-W20", "-Mdo", f"-s{size}")

    original, there, back = make("file", 500_000), tmp_path / "there", tmp_path / "back"
    scp = ["scp", *lab.serve_ssh("rx1")]
    lab.run(HUB, *scp, original, f"{inner('rx1')}:{there}")
    lab.run("rx2", *scp, f"{inner('rx1')}:{there}", back)
    assert filecmp.cmp(original, back, shallow=False)

    url = f"{lab.serve_files('rx1', version=6)}/file"
    lab.run(HUB, "curl", "--noproxy", "*", "-sSf", "-o", tmp_path / "fetched", url)
    assert filecmp.cmp(original, tmp_path / "fetched", shallow=False)

    lab.segment.shell("rx2", "ip address add 10.99.0.77/32 dev inc0")
    assert not lab.answers("rx2", inner(HUB), "-W0.1", "-I10.99.0.77")
    spoofed = 'dropped_packets_total{peer="rx2",reason="spoofed"}'
    lab.until(lambda: lab.metrics(HUB)[spoofed] == 1, "the spoofed packet is counted")
    metrics = lab.metrics(HUB)
    assert 0.2 < metrics['loss_ratio{peer="rx1"}'] < 0.4
    assert metrics['round_trip_seconds{peer="rx1"}'] > 0
    assert {'queue_delay_seconds{peer="rx1"}', "airtime_saved_ratio"} < set(metrics)

    for host, peer in (("rx1", "hub"), (HUB, "rx1")):
        status, report = lab.stop_end(host)
        assert status == 0
        assert report["peers"][peer]["received_bytes"] > 500_000
        assert "inc0" not in lab.segment.shell(host, "ip link", "ip route")
    assert "10.99.0.77 is not among its addresses" in lab.log(HUB)


def test_a_download_survives_the_death_of_either_end(lab, make, tmp_path):
    original, copy = make("file", 1_500_000), tmp_path / "copy"
    lab.connect("--rate=4M")
    url = f"{lab.serve_files(HUB)}/file"
    curl = lab.start("rx1", "curl", "--noproxy", "*", "-sSf", "-o", copy, url)
    for host, size in ((HUB, 50_000), ("rx1", 500_000)):
        lab.until(lambda size=size: copy.exists() and copy.stat().st_size > size, "data flows")
        lab.stop_end(host, signal.SIGKILL)
        assert curl.poll() is None
        lab.start_end(host, *["--rate=4M"] * (host == HUB))
    assert curl.wait(100) == 0
    assert filecmp.cmp(original, copy, shallow=False)


def test_a_hub_and_its_spoke_log_the_same_keys(devices, tmp_path):
    with lan.segment(receivers=1) as segment, Lab(segment, tmp_path) as lab:
        for host in ("rx1", HUB):
            lab.start_end(host, prefix=["env", f"INC_PROTO_KEYLOG={tmp_path / host}.keylog"])
        lab.await_spokes()
        assert all("INC_PROTO_KEYLOG is set" in lab.log(host) for host in ("rx1", HUB))
    at_spoke, at_hub = (read_key_log(tmp_path / f"{host}.keylog") for host in ("rx1", HUB))
    assert at_spoke[-1] == at_hub[-1]


def test_the_example(devices):
    done = subprocess.run(
        [EXAMPLES / "tunnel.sh", sys.executable, "-m", "inc_proto"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "bob has an exact copy" in done.stdout


def test_without_the_rights_one_line_points_to_udp(devices, start):
    prefix = [*ALONE, "setpriv", "--bounding-set=-all", "--inh-caps=-all"]
    start(*A_HUB, prefix=prefix).fails(1, "CAP_NET_ADMIN", "udp://")


def test_a_device_that_exists_or_vanishes_is_named(devices, start):
    spoke = start(*A_SPOKE, prefix=ALONE)
    spoke.address()
    beside = ["nsenter", f"--net=/proc/{spoke.pid}/ns/net"]
    start(*A_SPOKE, prefix=beside).fails(1, "inc0 exists", "--device")
    subprocess.run([*beside, "ip", "link", "delete", "inc0"], check=True)
    spoke.fails(1, "inc0 was removed")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["tunnel"], "hub|spoke"),
        ([*A_HUB, "--device=a/b"], "bad device name"),
        ([*A_HUB, "--latency=0"], "latency"),
        ([*A_SPOKE, "--ack-delay=2"], "at most 500ms"),
        ([*A_HUB, "--metrics=9100"], "HOST:PORT"),
        ([*A_HUB[:2], "a", *A_HUB[3:]], "NAME=IP"),
        ([*A_HUB, "--to=10.99.0.255:9", "--insecure"], "outside the tunnel"),
        ([*A_SPOKE, "--listen=239.66.0.1:9", "--insecure", "--route=0.0.0.0/0"], "--interface"),
    ],
)
def test_bad_arguments(devices, start, arguments, words):
    start(*arguments, prefix=ALONE).fails(2, words)


def test_tcp_is_forwarded_to_a_host_behind_a_spoke(devices, make, tmp_path):
    """The spoke's kernel must cut trains into segments with right checksums."""
    original, copy = make("file", 500_000), tmp_path / "copy"
    with lan.segment(0.1, 50) as segment, Lab(segment, tmp_path) as lab:
        segment.shell(
            "rx1",
            f"ip link add inside up type veth peer name wire netns {segment.namespace('rx2')}",
            "ethtool -K inside tx off",
            "ip address add 192.168.7.1/24 dev inside",
            "echo 1 > /proc/sys/net/ipv4/ip_forward",
        )
        segment.shell(
            "rx2",
            "ip link set wire up",
            "ethtool -K wire rx off",
            "ip address add 192.168.7.9/24 dev wire",
            "ip route add 10.99.0.0/24 via 192.168.7.1",
        )
        lab.start_end("rx1")
        lab.start_end(HUB, behind={"rx1": "192.168.7.0/24"})
        lab.until(lambda: lab.answers(HUB, "192.168.7.9"), "the host behind rx1 answers")
        lab.run("rx2", "curl", "--noproxy", "*", "-sSf", "-o", copy, f"{lab.serve_files(HUB)}/file")
        sent = lab.stop_end(HUB)[1]["peers"]["rx1"]
    assert filecmp.cmp(original, copy, shallow=False)
    assert sent["sent_bytes"] / sent["sent_packets"] > 1500
