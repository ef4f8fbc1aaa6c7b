"""Firewalls and restarts in network namespaces: each end says what it saw, or goes on."""

import signal

import pytest

from tests.commands import eventually, partial_bytes
from tests.net.conftest import GROUP
from tools import lan

pytestmark = pytest.mark.usefixtures("namespaces")


@pytest.fixture
def send(start, make, segment):
    def send(*options, size=1000, to=GROUP):
        arguments = f"rx1={make('file', size)}", "--to", to, "--insecure", "--quiet", *options
        return start("send", *arguments, prefix=segment.on("sender"))

    return send


def listening(receiver):
    receiver.address()
    return receiver


def firewall(segment, host, hook, rule):
    chain = f"chain only {{ type filter hook {hook} priority 0; {rule}; }}"
    segment.shell(host, f"nft 'table inet firewall {{ {chain}; }}'")


def test_a_firewall_that_drops_replies_is_seen_from_both_ends_and_a_fixed_port_passes_it(
    segment, receive, send
):
    firewall(segment, "sender", "input", "udp dport != 9001 drop")
    receiver = listening(receive())
    send("--timeout=2.6", "--port=9002").fails(1, "no reply at all came", "firewall", "--port")
    send("--port=9001").succeeds()
    receiver.terminate()
    (line,) = receiver.result()[2].splitlines()
    assert "I hear the sender at 10.66.0.1, but it does not hear me" in line
    assert "port 9002" in line


def test_a_sender_whose_sends_are_refused_says_so(segment, send):
    firewall(segment, "sender", "output", "udp dport 9000 drop")
    send("--timeout=0.3").fails(1, "refuses to send: Operation not permitted")


def test_a_receiver_whose_replies_are_refused_says_so(segment, receive, send):
    firewall(segment, "rx1", "output", "udp sport 9000 drop")
    receiver = listening(receive())
    send("--timeout=2.6").fails(1, "never answered")
    receiver.terminate()
    assert "this host refuses my replies: Operation not permitted" in receiver.result()[2]


def test_a_receiver_that_is_not_called_says_so(receive, send):
    send("--timeout=20")
    listening(receive("--once", "--timeout=3", name="other")).fails(1, "does not call other")


def test_a_transfer_resumes_after_a_service_restart(segment, receive, send, tmp_path):
    receiver, sender = listening(receive()), send("--rate=12M", size=2_000_000)
    eventually(lambda: partial_bytes(tmp_path / "out") > 1_000_000)
    receiver.send_signal(signal.SIGTERM)
    receiver.succeeds()
    assert not (tmp_path / "out/file").exists()
    listening(receive("--once")).succeeds()
    sender.succeeds()
    assert (tmp_path / "out/file").read_bytes() == (tmp_path / "file").read_bytes()
    assert segment.medium_bytes()[0] < 3_000_000


def test_a_link_local_address_keeps_its_scope(receive, send):
    address = receive(listen=f"[fe80::2%{lan.DEVICE}]:0").address()
    assert address.startswith(f"[fe80::2%{lan.DEVICE}]:")
    send("--timeout=5", to=address).succeeds()
