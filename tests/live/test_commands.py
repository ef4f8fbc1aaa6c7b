"""Feeds through `send` and `receive`, over real sockets."""

import json
import os
import signal
import socket
import sys
import time
from random import Random

import pytest

from inc_proto.cli.main import main
from tests.commands import ANY_PORT

FEED = f"udp://{ANY_PORT}"


class Program:
    """Stands for whatever writes to a feed, or reads from it."""

    def __init__(self):
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        self.socket.bind(("127.0.0.1", 0))
        self.socket.settimeout(60)
        self.address = "{}:{}".format(*self.socket.getsockname())
        self.out = f"--out=udp://{self.address}"

    def write(self, address, *datagrams):
        for datagram in datagrams:
            self.socket.sendto(datagram, ("127.0.0.1", int(address.rpartition(":")[2])))

    def read(self, count=1):
        return [self.socket.recv(65536) for _ in range(count)]


@pytest.fixture
def program():
    made = []
    yield lambda: made.append(Program()) or made[-1]
    for each in made:
        each.socket.close()


def stopped(command, number=signal.SIGINT):
    command.send_signal(number)
    return json.loads(command.succeeds())


def says(command, words):
    assert any(words in line.decode() for line in command.stderr)


def link_to(start, receivers, channel):
    addresses = [f"{name}={receiver.address()}" for name, receiver in receivers.items()]
    return start("link", *addresses, "--listen", ANY_PORT, "--channel", channel).address()


def test_feeds_arrive_whole_once_and_in_order_beside_a_file(start, make, program, tmp_path):
    players = {"a": program(), "b": program()}
    outputs = {name: player.out for name, player in players.items()} | {"c": "--out=c"}
    receivers = {
        n: start("receive", n, "--listen", ANY_PORT, outputs[n], "--json") for n in outputs
    }
    camera, file = program(), make("file", 300_000)
    camera.socket.close()  # Its port is now free, for both feeds to share.
    feeds = [f"{name}=udp://{camera.address}" for name in players]
    to = link_to(start, receivers, "loss:0.3")
    sender = start("send", *feeds, f"c={file}", "--to", to, "--json")
    assert sender.address() == sender.address() == camera.address
    sent = [Random(size).randbytes(size) for size in (0, 1, 65507, 1316, *range(1380, 1450, 3))]
    program().write(camera.address, *sent)
    for player in players.values():
        assert player.read(len(sent)) == sent
    assert json.loads(receivers["c"].stdout.readline())["verified"]
    assert (tmp_path / "c/file").read_bytes() == file.read_bytes()
    says(sender, "all files are verified")
    counts = {"offered": len(sent), "sent": len(sent), "late": 0, "dropped": 0}
    assert stopped(sender, signal.SIGTERM)["feeds"] == {"a": counts, "b": counts}
    for name, number in ("a", signal.SIGINT), ("b", signal.SIGTERM):
        report = stopped(receivers[name], number)
        assert (report["delivered"], report["late"], report["dropped"]) == (len(sent), 0, 0)


@pytest.mark.parametrize("leaving", [signal.SIGINT, signal.SIGKILL])
def test_a_receiver_may_come_late_leave_and_return(start, program, leaving):
    player, vacant = program(), program()
    vacant.socket.close()
    receive = "receive", "a", "--listen", vacant.address, player.out
    sender = start("send", f"a={FEED}", "--to", vacant.address, "--timeout=0.5", "--json")
    feed = sender.address()
    player.write(feed, b"early")
    says(sender, "its feed waits")  # It has outlasted its timeout.
    first = start(*receive)
    assert player.read() == [b"early"]
    first.send_signal(leaving)
    first.wait()
    second = start(*receive, "--once", "--json")
    says(second, "a sender has joined")
    player.write(feed, b"again")
    while player.read() != [b"again"]:
        player.write(feed, b"again")
    stopped(sender)
    assert json.loads(second.succeeds())["delivered"] >= 1


def test_a_receiver_serves_one_sender_after_another(start, program):
    player = program()
    receiver = start("receive", "a", "--listen", ANY_PORT, player.out)
    to = receiver.address()
    for word in b"first", b"second":
        sender = start("send", f"a={FEED}", "--to", to, "--json")
        player.write(sender.address(), word)
        assert player.read() == [word]
        stopped(sender)
    receiver.send_signal(signal.SIGINT)
    assert b"2 datagrams delivered, 0 late, 0 dropped" in receiver.succeeds()


def test_a_program_that_answers_is_pointed_to_the_tunnel_once(start, program):
    player = program()
    receiver = start("receive", "a", "--listen", ANY_PORT, player.out)
    to = receiver.address()
    for first in True, False:
        sender = start("send", f"a={FEED}", "--to", to, "--json")
        feed = sender.address()
        for _ in range(3):
            player.write(feed, b"heartbeat")
            player.socket.sendto(b"command", player.socket.recvfrom(99)[1])
        if first:
            says(receiver, "answers are lost; `inc-proto tunnel`")
        stopped(sender)
    receiver.send_signal(signal.SIGINT)
    assert "answers" not in receiver.result()[2]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux is asked for a datagram's age")
def test_what_waited_in_the_socket_of_a_paused_sender_is_late(start, program):
    player = program()
    to = start("receive", "a", "--listen", ANY_PORT, player.out).address()
    sender = start("send", f"a={FEED}", "--to", to, "--latency=500ms", "--json")
    feed = sender.address()
    says(sender, "has joined")
    sender.send_signal(signal.SIGSTOP)
    os.waitpid(sender.pid, os.WUNTRACED)
    player.write(feed, *[b"stale"] * 100)
    time.sleep(0.6)
    player.write(feed, b"fresh")
    sender.send_signal(signal.SIGCONT)
    assert player.read() == [b"fresh"]
    assert stopped(sender)["feeds"]["a"] == {"offered": 101, "sent": 1, "late": 100, "dropped": 0}


def test_what_waits_for_an_absent_receiver_is_counted_and_unfinished_files_fail(
    start, make, program
):
    nobody = program()
    arguments = f"a={FEED}", f"b={make('file', 1)}", "--to", nobody.address, "--latency=5ms"
    sender = start("send", *arguments, "--json", "--quiet")
    nobody.write(sender.address(), b"x", b"y")
    nobody.read(8)  # Invitations, which take longer than the latency.
    sender.send_signal(signal.SIGINT)
    status, report, error = sender.result()
    assert (status, error) == (1, "inc-proto: b did not get all its files\n")
    assert json.loads(report)["feeds"] == {"a": {"offered": 2, "sent": 0, "late": 2, "dropped": 0}}


def test_old_receivers_get_their_files_and_a_clear_error_for_a_feed(
    start, start_old, make, tmp_path
):
    file = make("file", 100_000)
    old = {n: start_old("receive", n, "--listen", ANY_PORT, "--out", n, "--quiet") for n in "ab"}
    to = link_to(start, old, "loss:0.1")
    sender = start("send", f"a={FEED}", f"b={file}", "--to", to, "--quiet")
    sender.address()
    sender.fails(1, "a cannot take datagrams", "0.1")
    assert (tmp_path / "b/file").read_bytes() == file.read_bytes()


def test_a_feed_and_a_folder_that_meet_are_named(start, make, program, tmp_path):
    player = program()
    for_files = start("receive", "a", "--listen", ANY_PORT, "--out=in", "--once", "--quiet")
    sender = start("send", f"a={FEED}", "--to", for_files.address())
    player.write(sender.address(), b"x")
    for_files.fails(1, "datagrams")
    for_feeds = start("receive", "a", "--listen", ANY_PORT, player.out)
    sending = start("send", f"a={make('file', 9)}", "--to", for_feeds.address(), "--quiet")
    sending.fails(1, "datagrams")


def test_a_receiver_of_files_names_a_feed_once_and_gives_the_remedy(start, program):
    player = program()
    receiver = start("receive", "a", "--listen", ANY_PORT, "--out=in", "--quiet")
    sender = start("send", f"a={FEED}", "--to", receiver.address(), "--json")
    feed = sender.address()
    for _ in range(30):  # Long enough for the sender to try several times.
        player.write(feed, b"x")
        time.sleep(0.05)
    says(sender, "datagrams came")
    receiver.terminate()
    assert receiver.result()[2].count("datagrams came; for a feed, give --out udp://") == 1


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("send a=udp://127.0.0.1", "HOST:PORT"),
        ("send a=udp://127.0.0.1:5?pkt_size=1316", "options"),
        ("send a=udp://127.0.0.1:9", "where the sender sends"),
        ("send a=udp://@:9", "where the sender sends"),
        ("send a=rtp://127.0.0.1:5", "RTP crosses unchanged as udp://"),
        ("receive a --out rtp://127.0.0.1:5", "RTP crosses unchanged as udp://"),
        ("receive a --out srt://127.0.0.1:5", "cannot use srt://"),
        (f"send a={FEED} a=README.md", "one udp:// feed"),
        (f"send a={FEED} --latency 100", "10 s"),
        ("send a=README.md --latency 1s", "--latency is for feeds"),
        ("receive a --out udp://127.0.0.1:0", "1 to 65535"),
        ("receive a --out udp://127.0.0.1:9", "where the receiver listens"),
        ("demo --live --same", "sends no files"),
        ("demo --live --overwrite", "--overwrite"),
        ("demo --latency 1s", "is for --live"),
        ("demo --live --seconds 0", "at least 10"),
        ("demo --live --per-second nan", "--per-second"),
    ],
)
def test_bad_input_ends_in_one_line(line, cause, capsys):
    where = {"send": ["--to=127.0.0.1:9"], "receive": ["--listen=127.0.0.1:9"], "demo": []}
    assert main([*line.split(), *where[line.split()[0]]]) == 2
    (error,) = capsys.readouterr().err.splitlines()
    assert cause in error


def test_the_demo_compares_the_same_feeds_with_repair_and_without(start):
    report = json.loads(start("demo", "--live", "--seconds=1", "--delay=20ms", "--json").succeeds())
    runs = report["with_repair"], report["without_repair"]
    assert [run["arrived"] for run in runs] == [1, 1]
    assert runs[0]["offered"] == runs[1]["offered"] == pytest.approx(250, rel=0.2)
    assert ["Linear-Repair" in run["sender"]["operations"] for run in runs] == [True, False]
    assert all(0 < run["delay_p50"] <= run["delay_p99"] for run in runs)
