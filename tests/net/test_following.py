"""Hosts whose devices and routes change under a running command, in network namespaces."""

import os
import select
import time
from pathlib import Path

import pytest

from tests.commands import eventually, partial_bytes
from tests.net.conftest import GROUP
from tools import lan

pytestmark = pytest.mark.usefixtures("namespaces")
OTHER_DEVICE = "ip link add wrong up type veth peer name nowhere", "ip link set nowhere up"


@pytest.fixture
def deliver(start, make, segment, tmp_path):
    """Sends a file, which the receiver must begin to hear within 5 s."""

    def deliver(to):
        path = make("file", 1000)
        options = "--insecure", "--timeout=5", "--interface", lan.DEVICE
        start("send", f"rx1={path}", "--to", to, *options, prefix=segment.on("sender")).succeeds()
        assert (tmp_path / "out/file").read_bytes() == path.read_bytes()

    return deliver


def says(command, words):
    assert select.select([command.stderr], [], [], 30)[0], "it said nothing"
    assert words in command.stderr.readline().decode()


@pytest.mark.parametrize(
    ("listen", "options"),
    [
        (GROUP, ()),
        (f"[{lan.GROUP_V6}%{lan.DEVICE}]:9000", ()),
        (f"{lan.HOSTS['rx1']}:9000", ("--interface", lan.DEVICE)),
    ],
)
def test_a_receiver_waits_for_its_device_and_follows_it_when_replugged(
    segment, receive, deliver, listen, options
):
    segment.unplug("rx1")
    receiver = receive(*options, listen=listen)
    says(receiver, "waiting for the network")
    segment.plug("rx1")
    while "is listening" not in (line := receiver.stderr.readline().decode()):
        assert "waiting for the network" in line
    assert line.split()[-1] == listen
    segment.unplug("rx1")
    says(receiver, "waiting for the network")
    segment.plug("rx1")
    deliver(listen)


@pytest.mark.usefixtures("transport")
def test_a_receiver_follows_its_multicast_route(segment, receive, deliver):
    segment.shell("rx1", *OTHER_DEVICE, "ip route replace 239.0.0.0/8 dev wrong")
    receive().address()
    segment.shell("rx1", f"ip route replace 239.0.0.0/8 dev {lan.DEVICE}")
    deliver(GROUP)


def test_where_changes_are_not_reported_silence_prompts_a_new_socket(
    segment, receive, deliver, tmp_path, monkeypatch
):
    (tmp_path / "sitecustomize.py").write_text("import socket; socket.AF_NETLINK = 999")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    receiver = receive()
    receiver.address()
    segment.unplug("rx1")
    segment.plug("rx1")
    deliver(GROUP)


@pytest.mark.parametrize(
    ("to", "interface"),
    [(GROUP, lan.HOSTS["sender"]), (f"[{lan.GROUP_V6}]:9000", lan.DEVICE)],
)
def test_a_transfer_survives_replugging_both_ends(begin, segment, tmp_path, to, interface):
    options = "--rate=8M", "--timeout=10", "--interface", interface
    listen = "--interface", lan.DEVICE
    _, finish = begin(segment, to, *options, names=["rx1"], listen=listen)
    eventually(lambda: partial_bytes(tmp_path / "rx1"))
    for step in (segment.unplug, segment.plug):
        for host in segment.hosts:
            step(host)
    assert not (tmp_path / "rx1/for-rx1").exists()
    finish()


def test_the_wait_for_a_network_ends_with_the_timeout_or_a_signal(segment, receive):
    segment.unplug("rx1")
    once, service = receive("--once", "--timeout=0.3"), receive()
    says(once, "waiting for the network")
    once.fails(1, "the network did not come in 0.3 s")
    says(service, "waiting for the network")
    service.terminate()
    service.succeeds()


def test_one_transfer_with_no_timeout_does_not_wait_for_a_network(segment, receive):
    segment.unplug("rx1")
    receive("--once", "--interface", lan.DEVICE).fails(2, f"no interface '{lan.DEVICE}'")
    receive("--once").fails(1, "cannot listen on")


def test_an_idle_receiver_never_wakes(receive):
    def wakes():
        lines = Path(f"/proc/{receiver.pid}/status").read_text().splitlines()
        return next(line for line in lines if line.startswith("voluntary_ctxt_switches"))

    def stays_asleep():
        before = wakes()
        time.sleep(2.2)  # Longer than the time between tries.
        return wakes() == before

    receiver = receive()
    receiver.address()
    assert any(stays_asleep() for _ in range(3))  # The kernel may yet report on the new device.
