"""The key log, and what `dissect` opens with it."""

import json
import os
import re

import pytest

from inc_proto.cli.keylog import logging_keys, read_key_log
from inc_proto.cli.main import main
from inc_proto.wire import keylog
from tests.capture.recordings import dissect, record, record_extended, write_pcap
from tests.capture.test_extended import every_entry
from tests.commands import ANY_PORT
from tests.processes import INC_PROTO, address_of, started


def test_a_key_log_opens_acks_and_the_reverse_channel(tmp_path, capsys):
    with logging_keys(str(log := tmp_path / "log")):
        datagrams = record_extended()
    path = write_pcap(tmp_path / "run.pcap", datagrams)
    assert dissect(capsys, path)["totals"]["forward_secret"]
    report = dissect(capsys, path, "--keylog", log)
    assert not any(report["totals"][name] for name in ("forward_secret", "invalid", "wrong_tags"))
    entries = every_entry(report)
    assert all("report" in each for each in entries if each["kind"] == "ACK")
    assert any({"status", "parcels"} <= each.get("report", {}).keys() for each in entries)
    assert "".join(each.get("plaintext", "") for each in entries) == bytes(3000).hex()
    assert main(["dissect", str(path), "--keylog", str(log)]) == 0
    text = capsys.readouterr().out
    assert "RETURN_ACK flow 1: ACK flow 0 counter 0: open, highest #" in text
    assert re.search(r"room \d+, feed \d+", text)

    altered = [(frame[:-1] + bytes([frame[-1] ^ 1]), *ports) for frame, *ports in datagrams]
    entries = every_entry(dissect(capsys, write_pcap(path, altered), "--keylog", log))
    assert not any("report" in each or "plaintext" in each for each in entries)


def test_keys_are_logged_only_on_request_in_private_and_with_a_warning(
    tmp_path, capsys, monkeypatch
):
    (file := tmp_path / "file").write_bytes(b"x")
    log = tmp_path / "log"
    receive = "receive", "a", "--listen", "127.0.0.1:0", "--out", tmp_path / "out"
    with started(*INC_PROTO, *receive) as receiver:
        send = ["send", "--to", address_of(receiver), "--quiet", f"a={file}"]
        assert main(send) == 0
        assert "KEYLOG" not in capsys.readouterr().err
        monkeypatch.setenv("INC_PROTO_KEYLOG", str(log))
        assert main(send) == 0
    assert "warning: INC_PROTO_KEYLOG is set" in capsys.readouterr().err
    assert log.stat().st_mode & 0o777 == 0o600 and not keylog.listeners
    (line,) = map(json.loads, log.read_text().splitlines())
    assert (line.pop("format"), line.pop("version")) == ("inc-proto key log", 1)
    assert line.keys() == {"session", "nonce", "features", "ack_key", "back"}


def test_a_receiver_logs_the_same_keys_as_its_sender(start, make, tmp_path):
    def logging_to(name):
        return {"env": os.environ | {"INC_PROTO_KEYLOG": name}}

    receiver = start("receive", "a", "--listen", ANY_PORT, "--out=out", "--once", **logging_to("r"))
    assert b"INC_PROTO_KEYLOG is set" in receiver.stderr.readline()
    start("send", f"a={make('file', 9)}", "--to", receiver.address(), **logging_to("s")).succeeds()
    receiver.succeeds()
    (keys,) = read_key_log(tmp_path / "r")
    assert [keys] == read_key_log(tmp_path / "s")


@pytest.mark.parametrize("kind", ["open", "link", "pipe", "other", "folder"])
def test_a_key_log_goes_into_no_other_file(tmp_path, capsys, monkeypatch, kind):
    (tmp_path / "open").touch()
    (tmp_path / "open").chmod(0o644)
    (tmp_path / "link").symlink_to("target")
    os.mkfifo(tmp_path / "pipe", 0o600)
    (tmp_path / "other").touch(0o600)
    (tmp_path / "other").write_text("mine")
    (tmp_path / "folder").mkdir()
    monkeypatch.setenv("INC_PROTO_KEYLOG", str(tmp_path / kind))
    assert main(["send", "--to", "127.0.0.1:9", f"a={tmp_path / 'absent'}"]) == 2
    assert "key log" in capsys.readouterr().err
    assert (tmp_path / "other").read_text() == "mine" and not (tmp_path / "target").exists()


@pytest.mark.parametrize("change", [{"version": 2}, {"back": "00"}, {"features": "all"}])
def test_a_damaged_key_log_is_refused(tmp_path, capsys, change):
    line = keylog.LoggedKeys(bytes(16), bytes(16), 0, bytes(16), bytes(32)).line().decode()
    (log := tmp_path / "log").write_text(line + json.dumps(json.loads(line) | change))
    assert main(["dissect", os.devnull, "--keylog", str(log)]) == 2
    assert "line 2 of" in capsys.readouterr().err


def test_lines_show_every_number_cut_alike(tmp_path, capsys):
    path = write_pcap(tmp_path / "run.pcap", record(first_counter=2**40 + 2**30 + 5))
    assert main(["dissect", str(path)]) == 0
    text, first = capsys.readouterr().out, 2**30 + 5
    assert f"HELLO #{first} " in text and "first_sequence 5 " in text and "next 5," in text
    assert str(2**40 + first)[:9] not in text
