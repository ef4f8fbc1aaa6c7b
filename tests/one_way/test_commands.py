import contextlib
import json
import signal
import socket

import pytest

from inc_proto import generate_keys
from tests.commands import ANY_PORT


def listen(start, *options, out="out"):
    listener = start("receive", "a", "--one-way", "--listen", ANY_PORT, "--out", out, *options)
    return listener, ("--one-way", "--to", listener.address(), "--rate=50M", "--quiet")


def test_the_sender_claims_nothing_and_the_listener_verifies(start, make, tmp_path):
    generate_keys(["a", "b"], tmp_path)
    listener, to = listen(start, "--key=a.key", "--once", "--quiet")
    said = start(
        "send", "--all", path := make("image", 100_000), "--key=sender.key", *to
    ).succeeds()
    assert b"nothing was confirmed" in said
    assert b"verified" not in said
    assert b"verified 1 file" in listener.succeeds()
    assert (tmp_path / "out/image").read_bytes() == path.read_bytes()


def test_a_pipe_repeats_until_it_is_stopped(start, make):
    listener, to = listen(start, "--quiet", out="-")
    with (path := make("image", 2_000_000)).open("rb") as file:
        sender = start("send", "a=-", "--repeat", "--json", *to, stdin=file)
    assert listener.succeeds() == path.read_bytes()
    sender.send_signal(signal.SIGINT)
    report = json.loads(sender.succeeds())
    assert report["confirmed"] is False
    assert "verified" not in report


def test_every_unfinished_file_is_named(start, make, tmp_path):
    (tmp_path / "top").mkdir()
    names = [f"top/{number}" for number in range(30)]
    for name in names:
        make(name, 10_000)
    listener, to = listen(start, "--once", "--json", "--quiet")
    link = start("link", f"a={to[2]}", "--listen", ANY_PORT, "--channel=loss:0.1")
    start("send", "a=top", *to, "--to", link.address(), "--loss=0", "--rate=5M").succeeds()
    status, report, said = listener.result()
    assert status == 1
    assert json.loads(report)["missing"] == dict.fromkeys(names, 10_000)
    assert all(f"unfinished: '{name}' lacks 10,000 bytes" in said for name in names)


def test_bad_flags(start, make):
    make("image", 1)
    to = "--to=127.0.0.1:9"
    commands = {
        "needs --rate": start("send", "a=image", to, "--one-way"),
        "--loss is for --one-way": start("send", "a=image", to, "--loss=0.2"),
        "one feed, or files": start("send", "a=image", "b=udp://127.0.0.1:0", to, "--one-way"),
    }
    for words, command in commands.items():
        command.fails(2, words)


def player():
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.bind(("127.0.0.1", 0))
    sock.settimeout(0.05)
    return sock, f"udp://127.0.0.1:{sock.getsockname()[1]}"


def play_until_all_have_it(sender, players):
    port = int(sender.address().rpartition(":")[2])
    for sock in players:
        with sock:
            for _ in range(1000):
                sock.sendto(b"news", ("127.0.0.1", port))
                with contextlib.suppress(TimeoutError):
                    assert sock.recv(100) == b"news"
                    break
            else:
                pytest.fail("a viewer got nothing")
    sender.send_signal(signal.SIGTERM)
    return json.loads(sender.succeeds())


def test_a_feed_goes_one_way(start):
    sock, out = player()
    listener, to = listen(start, "--once", "--json", out=out)
    report = play_until_all_have_it(start("send", "a=udp://127.0.0.1:0", "--json", *to), [sock])
    assert report["confirmed"] is False
    assert json.loads(listener.succeeds())["delivered"] <= report["feeds"]["a"]["sent"] > 0


def test_new_viewers_share_a_feed_and_an_old_one_gets_its_own(start, sides):
    players, places = [], []
    for name, side in zip("abc", ("now", "now", "0.2"), strict=True):
        sock, out = player()
        players.append(sock)
        viewer = sides[side]("receive", name, "--listen", ANY_PORT, "--out", out)
        places.append(f"{name}={viewer.address()}")
    link = start("link", *places, "--listen", ANY_PORT, "--channel=loss:0.1")
    free, feed = player()
    free.close()
    sender = start("send", *"abc", "--all", feed, "--to", link.address(), "--json", "--quiet")
    report = play_until_all_have_it(sender, players)
    assert {flow["state"] for flow in report["receivers"].values()} == {"done"}
    assert all(counts["sent"] == counts["offered"] for counts in report["feeds"].values())
    assert report["operations"]["Feed"] >= report["feeds"]["a"]["sent"]
