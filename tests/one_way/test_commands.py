import json
import signal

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
