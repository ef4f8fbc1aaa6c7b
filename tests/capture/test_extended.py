"""`inc-proto dissect` on the extensions' frames and handshake."""

from random import Random

import pytest

from inc_proto.capture.batches import split_batch
from inc_proto.capture.layouts import NAMES
from inc_proto.cli.main import main
from inc_proto.net.keyfiles import generate_keys, load_key
from inc_proto.wire import extension, frames
from inc_proto.wire.agreement import SESSION_MARK
from inc_proto.wire.extension import ALL_FEATURES, ExtendedKind
from inc_proto.wire.frames import Kind
from inc_proto.wire.turns import TurnKind
from tests.capture.recordings import (
    BUSY_JOIN,
    dissect,
    extended_recording,
    record_extended,
    write_pcap,
)

TAG, MARKED = bytes(12), SESSION_MARK + bytes(12)
POLL = extension.build(ExtendedKind.POLL, number=7, flows=5) + TAG
INVITED = {"number": 0, "session": MARKED, "invitations": [{"flow": 0, "token": bytes(8)}]}
WELCOMED = {"number": 0, "session": MARKED, "flow": 0, "nonce": bytes(16), "epoch": 0, "field": 2}
WELCOMED |= {"max_terms": 1, "packet_size": 256, "first_sequence": 0}


def every_entry(report):
    entries = list(report["frames"])
    for entry in entries:
        entries += [entry["frame"]] if "frame" in entry else []
    return entries


def kinds_with(report, tag):
    return {entry["kind"] for entry in every_entry(report) if entry.get("tag") == tag}


def test_the_key_checks_shared_frames_and_opens_only_an_old_receivers_acks(tmp_path, capsys):
    sender, *_ = generate_keys(["a", "b", "c"], tmp_path / "keys")
    datagrams = record_extended(load_key(sender))
    report = dissect(capsys, path := write_pcap(tmp_path / "run.pcap", datagrams), "--key", sender)
    entries, totals = every_entry(report), report["totals"]
    assert {entry["kind"] for entry in entries} == set(NAMES.values()) - set(TurnKind.__members__)
    assert totals["invalid"] == totals["wrong_tags"] == 0
    assert totals["unchecked_tags"] == totals["forward_secret"] > 0
    assert kinds_with(report, "good") > {"REPAIR", "SHARED", "POLL", "JOIN", "WELCOME"}
    assert {entry["receiver"] for entry in entries if "report" in entry} == {"c"}
    assert {each.get("receiver") for each in entries if "forward_secret" in each} == {*"ab", None}
    joins = (entry for entry in entries if entry["kind"] == "JOIN")
    accepted = {each["receiver"]: each.get("agreement", {}).get("accepted") for each in joins}
    assert accepted == {"a": ALL_FEATURES, "b": ALL_FEATURES, "c": None}
    assert not kinds_with(dissect(capsys, path), "good")

    damaged = [(frame[:-1] + bytes([frame[-1] ^ 1]), *ports) for frame, *ports in datagrams]
    report = dissect(capsys, write_pcap(path, datagrams + damaged), "--key", sender)
    assert kinds_with(report, "wrong") > {"REPAIR", "SHARED", "POLL"}


def test_the_lines_say_what_cannot_be_opened(tmp_path, capsys):
    assert main(["dissect", str(write_pcap(tmp_path / "run.pcap", extended_recording()))]) == 0
    text = capsys.readouterr().out
    for words in [
        "offers repair,way_back,datagrams,parcels,files_2,status,compact_files,feeds [tag good]",
        "packet 0, for flows 1, ",
        "1 blocks, for 2 names, ended",
        "accepts repair,way_back,",
        ", extended [tag good]",
        " packets from 0:",
        "parcel 0, a sum of ",
        "RETURN flow 1: DATA #1 0:1",
        "RETURN_ACK flow 1: ACK flow 0 counter 0: sealed [tag unchecked: forward secret]",
        "No key file opens",
    ]:
        assert words in text
    assert "To check more tags" not in text


@pytest.mark.parametrize(
    ("frame", "line"),
    [
        (POLL, "POLL #7 flows 0,2"),
        (POLL + b"\0", "trailing bytes"),
        (BUSY_JOIN, "JOIN flow 0 refuses #7: busy"),
        (b"\x2c\0", "invalid RELAYS"),
        (b"\x28\0", "it holds no frame"),
        (b"\x28\0" + POLL, "not DATA, PRUNE or REPAIR"),
        (b"\x24\0" * 9000, "not an ACK"),
        (frames.build(Kind.HELLO, **INVITED) + TAG, "in its extension, `features` is cut short"),
        (frames.build(Kind.HELLO, **INVITED, extension=b"\x80\1") + TAG, "offers repair,0x8000"),
        (frames.build(Kind.WELCOME, **WELCOMED, extension=bytes(55)) + TAG, "Noise message is cut"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_odd_frames(tmp_path, capsys, frame, line):
    (path := tmp_path / "frames.hex").write_text(frame.hex())
    assert main(["dissect", str(path)]) == 0
    assert line in capsys.readouterr().out


def test_batches_of_the_new_frames_are_split():
    sent = [frame for frame, _, _ in extended_recording()]
    sent += [frame[6:] for frame in sent if frame[0] == Kind.SLOT and frame[6:]]
    assert all(split_batch(frame) == [frame] for frame in sent)
    of = {kind: [frame for frame in sent if frame[0] == kind] for kind in ExtendedKind}
    for kind in set(ExtendedKind) - {ExtendedKind.RELAYS, ExtendedKind.BEACON}:  # They go alone.
        longest = [frame for frame in of[kind] if len(frame) == max(map(len, of[kind]))]
        batch = [longest[0], *longest[:2]]
        assert split_batch(b"".join(batch)) == batch
    batch = [*of[ExtendedKind.SHARED][:2], of[ExtendedKind.RETURN_ACK][0]]
    assert split_batch(b"".join(batch)) == batch


def test_random_payloads_are_not_taken_for_batches():
    random = Random(1)
    for number in range(1000):
        frame = extension.Repair(9, number, 0, random.randbytes(1460)).build()
        assert split_batch(frame) == [frame]
