"""Senders, links and receivers as separate processes."""

import json
import os
import resource
import signal
import socket
import sys
import time
from pathlib import Path
from random import Random

import pytest

from inc_proto import generate_keys
from inc_proto.wire import frames
from inc_proto.wire.frames import Kind
from tests.commands import ANY_PORT, eventually, partial_bytes


def free_addresses(count):
    sockets = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(count)]
    for sock in sockets:
        sock.bind(("127.0.0.1", 0))
    addresses = [f"127.0.0.1:{sock.getsockname()[1]}" for sock in sockets]
    for sock in sockets:
        sock.close()
    return addresses


def receiver(start, listen=ANY_PORT, *options, **process_options):
    return start(
        "receive", "a", "--listen", listen, "--out=out", "--quiet", *options, **process_options
    )


@pytest.mark.parametrize(
    ("order", "transport"),
    [("slab", "auto"), ("lsba", "portable"), ("absl", "auto")],
    indirect=["transport"],
)
def test_four_terminals_in_any_order(start, make, tmp_path, order, transport):
    files = {"a": make("for-a", 300_000), "b": make("for-b", 200_000)}
    link, a, b = free_addresses(3)
    start("keygen", "a", "b", "--out=keys").succeeds()
    commands = {
        "s": ["send", "a=for-a", "b=for-b", "--to", link, "--key=keys/sender.key", "--quiet"],
        "l": ["link", f"a={a}", f"b={b}", "--listen", link, "--channel=two-state", "--json"],
        "a": ["receive", "a", "--listen", a, "--out=a", "--key=keys/a.key", "--once"],
        "b": ["receive", "b", "--listen", b, "--out=b", "--key=keys/b.key", "--once"],
    }
    running = {}
    for letter in order:
        running[letter] = start(*commands[letter])
        time.sleep(0.6) if letter == "s" else running[letter].address()
    assert b"airtime saved" in running["s"].succeeds()
    for name, path in files.items():
        assert b"verified 1 file" in running[name].succeeds()
        assert (tmp_path / name / path.name).read_bytes() == path.read_bytes()
    running["l"].send_signal(signal.SIGINT)
    assert json.loads(running["l"].succeeds())["slots"] > 500_000 / 1446


@pytest.mark.parametrize("victim", ["sender", "receiver"])
def test_a_transfer_resumes_after_sigkill_at_half_way(start, make, tmp_path, victim):
    source, (address,) = make("file", 6_000_000), free_addresses(1)
    listening = receiver(start, address, "--once", "--json")
    listening.address()
    send = "send", "a=file", "--to", address, "--quiet", "--json"
    sending = start(*send, "--rate=30M")
    eventually(lambda: partial_bytes(tmp_path / "out") > 3_000_000)
    (sending if victim == "sender" else listening).kill()
    assert not (tmp_path / "out/file").exists()
    if victim == "sender":
        sending = start(*send)
    else:
        listening.wait()
        listening = receiver(start, address, "--once", "--json")
    sent, received = json.loads(sending.succeeds()), json.loads(listening.succeeds())
    assert 0 < received["transferred"] < 3_000_000
    assert sent["bytes_sent"] < (0.6 if victim == "sender" else 1.6) * 6_000_000
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["file"]
    assert (tmp_path / "out/file").read_bytes() == source.read_bytes()


def test_standard_input_to_standard_output(start):
    data = Random(0).randbytes(30_000)
    listening = start("receive", "a", "--listen", ANY_PORT, "--out", "-", "--quiet")
    sending = start("send", "a=-", "--to", listening.address(), "--quiet")
    sending.stdin.write(b"first line\n")
    assert listening.stdout.readline() == b"first line\n"
    assert sending.result(data)[0] == listening.wait() == 0
    assert listening.stdout.read() == data


def test_a_receiver_keeps_serving_after_a_failure(start, make, tmp_path):
    listening = receiver(start)
    to = "--to", listening.address(), "--quiet"
    old = make("one", 5000).read_bytes()
    start("send", "a=one", *to).succeeds()
    make("one", 6000)
    start("send", "a=one", *to).fails(1, "'one' exists", "--overwrite")
    start("send", f"a={make('two', 7000)}", *to).succeeds()
    listening.terminate()
    assert listening.succeeds().count(b"verified 1 file") == 2
    assert (tmp_path / "out/one").read_bytes() == old


def test_a_full_disk_fails_both_sides_and_leaves_no_final_name(start, make, tmp_path):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))

    listening = receiver(start, ANY_PORT, "--once", preexec_fn=limit_file_size)
    make("file", 2_000_000)
    start("send", "a=file", "--to", listening.address(), "--quiet").fails(1, "cannot write 'file'")
    listening.fails(1, "cannot write 'file'", "File too large")
    assert not (tmp_path / "out/file").exists()


def test_a_receiver_says_when_it_hears_another_key_and_still_serves_its_own(start, make, tmp_path):
    source = make("file", 1000)
    generate_keys(["a"], tmp_path / "keys")
    listening = receiver(start, ANY_PORT, "--once")
    sending = "send", "a=file", "--to", listening.address()
    start(*sending, "--key=keys/sender.key")
    assert b"uses another key" in listening.stderr.readline()
    start(*sending).succeeds()
    listening.succeeds()
    assert (tmp_path / "out/file").read_bytes() == source.read_bytes()


def test_a_receiver_that_leaves_is_named(start, make, tmp_path):
    make("file", 3_000_000)
    listening = receiver(start, ANY_PORT, "--once")
    sending = start("send", "a=file", "--to", listening.address(), "--quiet", "--rate=2M")
    eventually(lambda: partial_bytes(tmp_path / "out"))
    listening.send_signal(signal.SIGINT)
    sending.fails(1, "a gave up: the receiver was stopped")
    listening.fails(130, "interrupted")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.usefixtures("transport")
def test_a_transfer_completes_beside_a_flood_in_bounded_memory(start, make, tmp_path):
    source, random = make("file", 5_000_000), Random(0)
    listening = receiver(start, ANY_PORT, "--json")
    address = listening.address()
    huge_range = {"first": 0, "dead_before": 1 << 26, "span": 0xFFFF, "live": b"\xff" * 8000}
    claims = [
        frames.build(Kind.PRUNE, ack_now=1, number=500, ranges=[huge_range] * 7) + bytes(12),
        bytes([Kind.PRUNE, 1, 0, 0, 1, 0]) + b"\xff" * 40,
        bytes([Kind.HELLO]) + b"\xff" * 200,
        bytes([Kind.WELCOME]) + b"\xff" * 80,
        bytes([Kind.DATA, 8]) + random.randbytes(60_000),
    ]
    sending = start("send", "a=file", "--to", address, "--quiet", "--rate=40M")
    eventually(lambda: partial_bytes(tmp_path / "out"))
    with socket.socket(type=socket.SOCK_DGRAM) as flood:
        for count in range(20_000):
            junk = random.choice(claims) if count % 4 == 0 else random.randbytes(count % 1500)
            flood.sendto(junk, ("127.0.0.1", int(address.rpartition(":")[2])))
            time.sleep(0.001) if count % 50 == 0 else None
    sending.succeeds()
    assert json.loads(listening.stdout.readline())["dropped"] > 100
    assert (tmp_path / "out/file").read_bytes() == source.read_bytes()
    status = Path(f"/proc/{listening.pid}/status").read_text()
    assert int(status.partition("VmHWM:")[2].split()[0]) < 200_000


def test_non_blocking_pipes_are_waited_for(start):
    data, (stdin, feed), (drain, stdout) = Random(0).randbytes(300_000), os.pipe(), os.pipe()
    for descriptor in (stdin, stdout):
        os.set_blocking(descriptor, False)
    listening = start("receive", "a", "--listen", ANY_PORT, "--out=-", "--quiet", stdout=stdout)
    sending = start("send", "a=-", "--to", listening.address(), "--quiet", stdin=stdin)
    for descriptor in (stdin, stdout):
        os.close(descriptor)
    with os.fdopen(drain, "rb") as output:
        with os.fdopen(feed, "wb", buffering=0) as source:
            source.write(b"!")
            assert output.read(1) == b"!"
            source.write(data)
        assert output.read() == data
    sending.succeeds()
