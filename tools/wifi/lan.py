"""A sender and receivers on an isolated 802.11n channel, which ns-3 simulates in real time.

The channel is 20 MHz at 5 GHz, with one stream, carrier sense, backoff, collisions and Rayleigh
fading. Each host is a network namespace with no route out, and has two devices on its one radio:

    eth0  Unicast has MAC ACKs, retries, aggregation and Minstrel. Multicast goes once, at one rate.
    mon0  As a card in monitor mode. A frame goes once, at the rate in its radiotap header.

Not modelled: beacons, power saving, other networks, several antennas, and fading within a frame.
One core keeps up with about 2,500 frames a second for 2 receivers, and 1,000 for 8.
It needs root, g++, and Debian 12's libns3-dev, libgsl-dev and libsqlite3-dev.
`python -m tools.wifi.lan` only compiles the simulator, which is otherwise done on first use.
"""

import contextlib
import ctypes
import fcntl
import functools
import hashlib
import json
import os
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

from tools import lan

GROUP = "239.77.0.1"

_SOURCE = Path(__file__).with_name("medium.cc")
_LIBRARIES = "wifi", "propagation", "mobility", "network", "core"
_BETWEEN_RECEIVERS = 25  # Decibels, with no fading: they hear each other well.
_NETWORK_NAMESPACE = 0x40000000


@functools.cache
def obstacle():
    """Why no channel can be simulated here, or None."""
    if not (shutil.which("g++") and Path("/usr/include/ns3/wifi-module.h").exists()):
        return "needs g++, libns3-dev, libgsl-dev and libsqlite3-dev"
    return lan.obstacle()


def simulator():
    """The program's path. It is compiled once for each version of its source."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "inc-proto"
    folder.mkdir(parents=True, exist_ok=True)
    program = folder / f"wifi-{hashlib.sha256(_SOURCE.read_bytes()).hexdigest()[:16]}"
    with _SOURCE.open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Another process may be compiling it.
        if not program.exists():
            new, libraries = program.with_suffix(".new"), (f"-lns3-{each}" for each in _LIBRARIES)
            subprocess.run(["g++", "-std=c++17", "-O2", _SOURCE, "-o", new, *libraries], check=True)
            new.rename(program)
    return program


@contextlib.contextmanager
def inside(namespace):
    """What this thread opens meanwhile belongs to that namespace, and stays there."""

    def enter(file):
        if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), _NETWORK_NAMESPACE):
            raise OSError(ctypes.get_errno(), "cannot change the network namespace")

    with (
        Path("/proc/thread-self/ns/net").open() as own,
        Path("/run/netns", namespace).open() as new,
    ):
        enter(new)
        try:
            yield
        finally:
            enter(own)


@contextlib.contextmanager
def empty_namespace(name):
    subprocess.run(["ip", "netns", "add", name], check=True)
    try:
        with inside(name):
            subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
            with contextlib.suppress(FileNotFoundError):  # It would talk on every new device.
                Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
        yield name
    finally:
        subprocess.run(["ip", "netns", "delete", name], check=True)


class Air(lan.Hosts):
    def __init__(self, receivers, folder):
        super().__init__(lan.hosts(receivers, "10.77.0"))
        self._report = folder / "counters"

    def counters(self, reset=False):
        """The frames, bytes and airtime of the sender (`down_`) and of the receivers (`up_`).

        Airtime has preambles and MAC ACKs, but not the idle time before a frame. `lag_mean` is
        the seconds by which the simulator trailed the clock: distrust more than a few thousandths.
        """
        self._report.unlink()
        self._process.send_signal(signal.SIGUSR2 if reset else signal.SIGUSR1)
        return self._await_report()

    @contextlib.contextmanager
    def running(self, *settings):
        command = map(str, (simulator(), self._prefix, self._report, *settings))
        with subprocess.Popen(list(command), stdin=subprocess.DEVNULL) as self._process:
            try:
                self._await_report()
                for host in self.hosts:
                    self._configure(host)
                yield self
            finally:
                self._process.kill()

    def _await_report(self):
        give_up = time.monotonic() + 60
        while not self._report.exists():
            if self._process.poll() is not None or time.monotonic() > give_up:
                raise RuntimeError("the simulator does not answer")
            time.sleep(0.005)
        return json.loads(self._report.read_text())

    def _configure(self, host):
        """ns-3 numbers its MAC addresses from 1. Neighbours are static, so that no ARP is lost."""
        macs = {name: f"00:00:00:00:00:{at:02x}" for at, name in enumerate(self.hosts, 1)}
        commands = [
            "link set mon0 mtu 2304 up",
            f"link set eth0 address {macs.pop(host)} up",
            f"address add {self.hosts[host]}/24 broadcast + dev eth0",
            "route add 224.0.0.0/4 dev eth0",
            *(f"neighbour add {self.hosts[at]} lladdr {mac} dev eth0" for at, mac in macs.items()),
        ]
        batch = ["ip", "-n", self.namespace(host), "-batch", "-"]
        subprocess.run(batch, input="\n".join(commands), text=True, check=True)


@contextlib.contextmanager
def channel(snrs, doppler=10, seed=1, multicast="6"):
    """A receiver rx1, rx2 and so on for each mean signal-to-noise ratio, in decibels.

    `doppler` is in hertz, and 0 for no fading. `multicast` is a rate in Mbit/s, or mcs0 to mcs7.
    """
    if not 1 <= len(snrs) <= lan.MOST_RECEIVERS:
        raise ValueError(f"a channel has 1 to {lan.MOST_RECEIVERS} receivers, not {len(snrs)}")
    with contextlib.ExitStack() as made:
        air = Air(len(snrs), Path(made.enter_context(tempfile.TemporaryDirectory())))
        for host in air.hosts:
            made.enter_context(empty_namespace(air.namespace(host)))
        settings = "n", multicast, "minstrel", doppler, 0, _BETWEEN_RECEIVERS, seed, *snrs
        yield made.enter_context(air.running(*settings))


if __name__ == "__main__":
    print(simulator())
