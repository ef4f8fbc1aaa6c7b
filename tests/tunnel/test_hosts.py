"""The commands on hosts whose devices, names and settings are not as they should be."""

import configparser
import filecmp
import shlex
import signal
import subprocess

import pytest

from inc_proto.cli.main import main
from tests.conftest import skip_for
from tests.tunnel.test_commands import A_HUB, A_SPOKE, ALONE, EXAMPLES
from tools import lan, tunnel_lab
from tools.tunnel_lab import HUB, Lab, inner

UNITS = sorted((EXAMPLES / "systemd").iterdir())


@pytest.fixture
def devices():
    skip_for(tunnel_lab.obstacle("unshare", "nsenter"))


def beside(command, line):
    words = ["nsenter", f"--net=/proc/{command.pid}/ns/net", "sh", "-ec", line]
    return subprocess.run(words, check=True, capture_output=True, text=True).stdout


def test_a_device_that_was_down_gets_its_routes_and_addresses_back_or_the_end_fails(devices, start):
    routes = "--route=192.168.7.0/24,192.168.8.1,fd07::/64"
    spoke = start(*A_SPOKE, "--address=fd99::2/64", routes, prefix=ALONE)
    spoke.address()
    listing = "ip -brief address show inc0; ip route; ip -6 route"
    configured = beside(spoke, listing)
    assert all(each in configured for each in ("fd99::2", "192.168.8.1", "fd07::/64"))
    beside(spoke, "ip link set inc0 down; ip link set inc0 up")
    assert b"inc0 is up again" in spoke.stderr.readline()
    assert beside(spoke, listing) == configured
    beside(spoke, "ip link set inc0 down; ip route add 192.168.8.1 dev lo; ip link set inc0 up")
    spoke.fails(1, "cannot route 192.168.8.1/32 to inc0")


def test_a_host_name_is_waited_for(devices, start, tmp_path):
    (hosts := tmp_path / "hosts").touch()
    own_hosts = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        'mount --bind hosts /etc/hosts && exec "$@"',
        "-",
    ]
    prefix = [*ALONE, *own_hosts]
    hub = start(*A_HUB, "--to=drone.invalid:9", prefix=prefix)
    spoke = start(*A_SPOKE, "--listen=never.invalid:9", prefix=prefix)
    for end in hub, spoke:
        assert b"waiting for the network: cannot resolve" in end.stderr.readline()
    hosts.write_text("127.0.0.1 drone.invalid\n")
    assert b"the hub is up" in hub.stderr.readline()
    for end in hub, spoke:
        end.send_signal(signal.SIGTERM)
        end.succeeds()


@pytest.mark.parametrize("address", ["10.0.0.256:9", "drone.invalid:0", "a..b:9"])
def test_a_mistyped_address_is_not_waited_for(devices, start, address):
    start(*A_HUB, f"--to={address}", prefix=ALONE).fails(2, address.partition(":")[0])


def test_a_strict_reverse_path_filter_is_named_with_a_remedy_that_works(devices, tmp_path):
    with lan.segment(receivers=1) as segment, Lab(segment, tmp_path) as lab:
        segment.shell("rx1", "echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter")
        lab.start_end("rx1", f"--route={segment.hosts[HUB]}")
        lab.until(lambda: "is up" in lab.log("rx1"), "the spoke has its routes")
        lab.start_end(HUB)
        remedy = f"net.ipv4.conf.{lan.DEVICE}.rp_filter"
        lab.until(lambda: f"`sysctl {remedy}=2`" in lab.log("rx1"), "the filter is named")
        assert "is connected" not in lab.log(HUB)
        segment.shell("rx1", f"echo 2 > /proc/sys/{remedy.replace('.', '/')}")
        lab.until(lambda: lab.answers(HUB, inner("rx1")), "rx1 answers")
        assert "rp_filter" not in lab.log(HUB)


def test_a_spoke_with_a_smaller_mtu_than_its_hubs_uploads_whole_frames(devices, make, tmp_path):
    original, copy = make("file", 500_000), tmp_path / "copy"
    with lan.segment(0.1, receivers=1, uplink_loss=0.1) as segment, Lab(segment, tmp_path) as lab:
        segment.shell("rx1", f"ip link set {lan.DEVICE} mtu 1400")
        lab.connect()
        url = f"{lab.serve_files('rx1')}/file"
        lab.run(HUB, "curl", "--noproxy", "*", "-sSf", "-m30", "-o", copy, url)
        assert lab.stop_end(HUB)[1]["peers"]["rx1"]["connections"] == 1
        names, values = segment.shell("rx1", "cat /proc/net/snmp").splitlines()[:2]
    assert values.split()[names.split().index("FragCreates")] == "0"
    assert filecmp.cmp(original, copy, shallow=False)


@pytest.mark.parametrize("path", UNITS, ids=lambda path: path.stem)
def test_a_unit_never_gives_up_and_its_command_reaches_its_key(path, capsys):
    unit = configparser.ConfigParser(interpolation=None)
    unit.read_string(path.read_text().replace("\\\n", ""))
    assert (unit["Unit"]["StartLimitIntervalSec"], unit["Service"]["Restart"]) == ("0", "always")
    command = unit["Service"]["ExecStart"].replace("${CREDENTIALS_DIRECTORY}", "/no/credentials")
    assert main(shlex.split(command)[1:]) == int(unit["Service"]["RestartPreventExitStatus"])
    assert "/no/credentials/key" in capsys.readouterr().err
