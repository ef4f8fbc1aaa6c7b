"""An isolated, lossy Ethernet segment in network namespaces, for tests and benchmarks.

It needs Linux, root, iproute2, nftables and ethtool. No namespace has a route out.
"""

import contextlib
import functools
import json
import os
import shutil
import subprocess
import uuid
from typing import NamedTuple

MOST_RECEIVERS = 32
DEVICE, BROADCAST = "radio", "10.66.0.255"
GROUP, GROUP_V6 = "239.66.0.1", "ff12::66"

# With offloads on, one lost "packet" would be dozens.
_SINGLE_PACKETS = "gso off tso off gro off tx-udp-segmentation off"


def hosts(receivers, network="10.66.0"):
    """Each host's IPv4 address. The host at 10.66.0.N also has fe80::N."""
    names = ["sender", *(f"rx{number}" for number in range(1, receivers + 1))]
    return {name: f"{network}.{number}" for number, name in enumerate(names, 1)}


HOSTS = hosts(2)
RECEIVERS = ("rx1", "rx2")


@functools.cache
def obstacle():
    """Why no segment can be built here, or None."""
    if missing := [tool for tool in ("ip", "tc", "nft", "ethtool") if not shutil.which(tool)]:
        return f"needs {', '.join(missing)}"
    if os.geteuid() != 0:
        return "needs root, to make network namespaces"
    try:
        with segment(0.1, 10, receivers=1):
            return None
    except subprocess.CalledProcessError as error:
        return f"cannot make network namespaces: {error.stderr.strip()}"


class Count(NamedTuple):
    bytes: int  # With Ethernet's 14-byte header.
    packets: int


class Hosts:
    """A sender and its receivers, each in a network namespace."""

    def __init__(self, addresses):
        self.hosts = addresses
        self.receivers = tuple(self.hosts)[1:]
        self._prefix = f"inc-{uuid.uuid4().hex[:8]}"

    def namespace(self, host):
        return f"{self._prefix}-{host}"

    def on(self, host):
        """Put this before a command to run it on a host."""
        return ["ip", "netns", "exec", self.namespace(host)]


class Segment(Hosts):
    def __init__(self, receivers, mbit):
        super().__init__(hosts(receivers))
        self._mbit = mbit

    def shell(self, host, *lines):
        return _run(*self.on(host), "sh", "-ec", "\n".join(lines))

    def counters(self):
        """What each host that is plugged in has put on the medium, before any loss."""
        ports = json.loads(self.shell("medium", "ip -json -stats link"))
        entered = {port["ifname"]: port["stats64"]["rx"] for port in ports}
        return {
            host: Count(entered[host]["bytes"], entered[host]["packets"])
            for host in self.hosts
            if host in entered
        }

    def medium_bytes(self):
        """What has entered the medium, before any loss: from the sender, and from the receivers."""
        sent = {host: count.bytes for host, count in self.counters().items()}
        return sent.pop("sender", 0), sum(sent.values())

    def set_loss(self, host, loss):
        """From now on the host loses this share of the UDP and TCP that reach its radio."""
        drop = f"numgen random mod 1000 < {round(1000 * loss)} drop" if loss < 1 else "drop"
        rule = f'iifname "{DEVICE}" meta l4proto {{ udp, tcp }} {drop}'
        chain = f"chain air {{ type filter hook prerouting priority 0; {rule}; }}"
        replaced = "add table inet lossy; delete table inet lossy"
        self.shell(host, f"nft '{replaced}; table inet lossy {{ {chain}; }}'")

    def unplug(self, host):
        """Delete the host's device, and its addresses and routes with it."""
        self.shell(host, f"ip link delete {DEVICE}")

    def plug(self, host):
        """Neighbours are static, so that no ARP is counted and none is waited for."""
        number = self._number(host)
        far_end = f"{DEVICE} address {_mac(number)} netns {self.namespace(host)}"
        self.shell(
            "medium",
            f"ip link add {host} type veth peer name {far_end}",
            f"ethtool -K {host} {_SINGLE_PACKETS}",
            f"ip link set {host} addrgenmode none",
            f"ip link set {host} master air up",
        )
        others = [self._number(other) for other in self.hosts if other != host]
        ipv4 = [
            f"link set {DEVICE} addrgenmode none gso_max_segs 1",
            f"link set {DEVICE} up",
            f"address add {self.hosts[host]}/24 broadcast + dev {DEVICE}",
            *(f"neighbour add 10.66.0.{n} lladdr {_mac(n)} dev {DEVICE}" for n in others),
            f"route add 239.0.0.0/8 dev {DEVICE}",
        ]
        ipv6 = [
            f"address add fe80::{number}/64 dev {DEVICE} nodad",
            *(f"neighbour add fe80::{n} lladdr {_mac(n)} dev {DEVICE}" for n in others),
        ]
        lines = [f"ethtool -K {DEVICE} {_SINGLE_PACKETS}", _batch(ipv4), f"{_batch(ipv6)} || true"]
        if self._mbit and host == "sender":
            limit = f"tbf rate {self._mbit}mbit burst 16k latency 50ms"
            lines.append(f"tc qdisc add dev {DEVICE} root {limit}")
        self.shell(host, *lines)

    def _number(self, host):
        return int(self.hosts[host].rpartition(".")[2])


def _mac(number):
    return f"02:00:00:66:00:{number:02x}"


def _batch(commands):
    return "echo '" + "\n".join(commands) + "' | ip -batch -"


def _run(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@contextlib.contextmanager
def segment(loss=0.0, mbit=None, *, receivers=2, uplink_loss=0.0):
    """A sender, whose radio carries `mbit` Mbit/s, and the receivers rx1, rx2 and so on.

    Each receiver independently loses the share `loss` of the UDP and TCP packets that reach it;
    a list gives each its own share. The sender loses the share `uplink_loss`.
    """
    if not 1 <= receivers <= MOST_RECEIVERS:
        raise ValueError(f"a segment has 1 to {MOST_RECEIVERS} receivers, not {receivers}")
    losses = [loss] * receivers if isinstance(loss, int | float) else list(loss)
    if len(losses) != receivers:
        raise ValueError(f"{len(losses)} losses were given for {receivers} receivers")
    lan = Segment(receivers, mbit)
    with contextlib.ExitStack() as made:
        for host in ("medium", *lan.hosts):
            _run("ip", "netns", "add", lan.namespace(host))
            made.callback(_run, "ip", "netns", "delete", lan.namespace(host))
        lan.shell(
            "medium",
            "ip link add air type bridge mcast_snooping 0",
            "ip link set air addrgenmode none",
            "ip link set air up",
        )
        for host, share in zip(lan.hosts, [uplink_loss, *losses], strict=True):
            lan.shell(host, "ip link set lo up")
            lan.plug(host)
            if share:
                lan.set_loss(host, share)
        yield lan
