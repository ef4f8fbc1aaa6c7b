"""Bad input ends in one line that names the cause."""

import socket

import pytest

from inc_proto.cli.main import main

TO = "--to=127.0.0.1:9"  # Every case that uses it is refused before anything is sent.
LISTEN = "--listen=127.0.0.1:0"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("inc_proto.cli.running._tune_memory", lambda: None)
    (tmp_path / "file").write_text("content")
    (tmp_path / "bad.toml").write_text("[[state]]\nfrequency = 1\nlos = [0.1]\n")
    assert main(["keygen", "a", "b", "--out=keys"]) == 0
    (tmp_path / "open.key").write_bytes((tmp_path / "keys/a.key").read_bytes())
    (tmp_path / "open.key").chmod(0o644)
    capsys.readouterr()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "name a command"),
        (["send", "a=missing", TO], "cannot read missing"),
        (["send", "file", TO], "NAME=PATH"),
        (["send", "a=file", "a=./file", TO], "both named 'file'"),
        (["send", "a=-", "b=-", TO], "only once"),
        (["send", "a=file", "--to=nowhere"], "HOST:PORT"),
        (["send", "a=file", "--to=127.0.0.1:70000"], "1 to 65535"),
        (["send", "a=file", TO, "--field=3"], "unsupported field 3"),
        (["send", "a=file", TO, "--mtu=100"], "576 to 9000"),
        (["send", "a=file", TO, "--rate=fast"], "like 50M"),
        (["send", "a=file", TO, "--rate=50"], "10k to"),
        (["send", "a=file", TO, "--rate=10k", "--mtu=9000"], "at most 1548"),
        (["send", "a=file", TO, "--timeout=0"], "above 0"),
        (["send", "a=file", TO, "--scheme=inc9"], "unknown scheme"),
        (["send", "a=file", TO, "--interface=nothing"], "no interface"),
        (["send", "a=file", "b=file", "c=file", TO, "--scheme=inc7"], "pairs or group"),
        (["send", "c=file", TO, "--key=keys/sender.key"], "not for c"),
        (["send", "a=file", TO, "--key=file"], "not an inc-proto key"),
        (["send", *(f"r{n}=file" for n in range(33)), TO], "1 to 32 receivers, not 33"),
        (["send", "\x1b[31m=file", TO], r"\x1b[31m"),
        (["receive", "a", "--listen=0.0.0.0:0", "--out=out"], "--insecure"),
        (["receive", "a", LISTEN, "--out=file"], "cannot make the folder"),
        (["receive", "a", LISTEN, "--out=out", "--key=open.key"], "chmod 600"),
        (["receive", "a", LISTEN, "--out=-", "--json"], "standard output"),
        (["link", "a=127.0.0.1:1", "a=127.0.0.1:2", LISTEN, "--channel=loss:0"], "repeated"),
        (["link", "a=127.0.0.1:1", LISTEN, "--channel=bad.toml"], "los"),
        (["link", "a=127.0.0.1:1", LISTEN, "--channel=loss:0", "--ack-loss=nan"], "probability"),
        (["link", "a=127.0.0.1:1", LISTEN, "--channel=loss:0", "--seed=-1"], "seed"),
        (["keygen", "a", "--out=keys"], "File exists"),
        (["keygen", "../a", "--out=new"], "bad receiver name"),
        (["keygen", "sender", "--out=new"], "sender.key"),
        (["demo", "file", "missing"], "cannot read missing"),
        (["demo", "--receivers=33"], "1 to 32"),
        (["demo", "--size=900G"], "at most"),
        (["demo", "--channel=0.3"], "loss:P"),
        (["demo", "--delay=300"], "300ms"),
        (["send", "a=file", TO, "b=missing"], "cannot read missing"),
        (["send", TO, "--", "a=-missing"], "cannot read -missing"),
        (["send", "a=file", TO, "--fast"], "inc-proto send --help"),
        (["demo", "--channel=loss:1"], "never hears"),
    ],
)
def test_bad_input(arguments, words, capsys):
    assert main(arguments) == 2
    out, error = capsys.readouterr()
    assert words in error
    assert error[:-1].isprintable()
    assert out == ""


@pytest.mark.parametrize(("command", "words"), [("tunnel", "Carry IP "), ("conformance", "UDP.")])
def test_help_keeps_the_capitals_of_a_summary(command, words, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert words in capsys.readouterr().out


@pytest.fixture
def taken():
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{sock.getsockname()[1]}"


def test_a_port_in_use(taken, capsys):
    assert main(["receive", "a", "--listen", taken, "--out=out"]) == 1
    assert (
        capsys.readouterr().err == f"inc-proto: cannot listen on {taken}: Address already in use\n"
    )


def test_peers_that_never_answer(taken, capsys):
    assert main(["send", "a=file", "b=file", "--to", taken, "--timeout=0.2"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("inc-proto: a, b never answered in 0.2 s")
    assert main(["receive", "a", LISTEN, "--out=out", "--once", "--timeout=0.2"]) == 1
    assert "no sender came" in capsys.readouterr().err.splitlines()[-1]
