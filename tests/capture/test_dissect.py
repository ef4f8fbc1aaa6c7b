"""`inc-proto dissect`: file formats, tags, and hostile input."""

import contextlib
import gzip
import struct
import subprocess
from io import BytesIO
from itertools import product
from random import Random

import pytest

from inc_proto.capture.batches import split_batch
from inc_proto.capture.dissection import Dissector
from inc_proto.capture.observer import Observer
from inc_proto.capture.reading import read_capture
from inc_proto.capture.udp import Datagram, build_packet, find_datagram
from inc_proto.capture.wording import describe
from inc_proto.cli.main import main
from inc_proto.errors import InputError
from inc_proto.net.keyfiles import generate_keys, load_key
from inc_proto.wire import frames
from inc_proto.wire.frames import Kind
from inc_proto.wire.keys import Key, flow_keys
from inc_proto.wire.sealing import AckSeal
from tests.capture.recordings import dissect, gro_batches, record, recording, unwrapped, write_pcap
from tests.processes import INC_PROTO, started

CLOSE = frames.build(Kind.CLOSE, number=7, flows=5) + bytes(12)
IPV4 = build_packet(CLOSE, ("127.0.0.1", 1), ("127.0.0.2", 2))


def pcap(packets, link_type=101, order="<", magic=0xA1B2C3D4):
    records = (struct.pack(f"{order}IIII", 5, 500_000, len(p), len(p)) + p for p in packets)
    return struct.pack(f"{order}IHHiIII", magic, 2, 4, 0, 0, 65535, link_type) + b"".join(records)


def block(kind, body, order="<"):
    body += bytes(-len(body) % 4)
    size = struct.pack(f"{order}I", len(body) + 12)
    return struct.pack(f"{order}I", kind) + size + body + size


def pcapng(packets, link_type=101, order="<"):
    """Times are in eighths of a second, from the second second."""
    options = struct.pack(f"{order}HHB3xHHq", 9, 1, 0x83, 14, 8, 2)
    blocks = [
        (0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1)),
        (1, struct.pack(f"{order}HHI", link_type, 0, 0) + options),
        (0xBAD, b"unknown"),
        *((6, struct.pack(f"{order}5I", 0, 0, 28, len(p), len(p)) + p) for p in packets),
    ]
    return b"".join(block(*each, order) for each in blocks)


def read(data):
    return list(read_capture(BytesIO(data)))


def tags(report):
    return {(each["kind"], each["tag"]) for each in unwrapped(report["frames"]) if "tag" in each}


@pytest.mark.parametrize("container", [pcap, pcapng])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("host", "ethertype"), [("127.0.0.1", b"\x08\0"), ("::1", b"\x86\xdd")])
def test_every_container_and_link_layer(container, order, host, ethertype):
    packet = build_packet(CLOSE, (host, 1), (host, 2))
    for link_type, header in [
        (0, b"\2\0\0\0"),
        (1, bytes(12) + ethertype),
        (1, bytes(12) + b"\x81\0\0\5" + ethertype),
        (101, b""),
        (113, bytes(14) + ethertype),
        (276, ethertype + bytes(18)),
    ]:
        data = container([header + packet + b"trailer", bytes(60)], link_type, order)
        assert read(data) == [Datagram(CLOSE, (host, 1), (host, 2), 5.5), None]


def test_nanoseconds_sections_and_simple_packets():
    assert read(pcap([IPV4], magic=0xA1B23C4D))[0].time == 5.0005
    simple = block(3, struct.pack("<I", len(IPV4)) + IPV4)
    data = pcapng([bytes(4) + IPV4], 0, ">") + pcapng([]) + simple
    assert [(each.payload, each.time) for each in read(data)] == [(CLOSE, 5.5), (CLOSE, None)]


@pytest.mark.parametrize("data", [pcap([IPV4] * 3), pcapng([IPV4] * 3), CLOSE.hex().encode()])
def test_a_gzipped_capture_is_read_from_a_pipe(data):
    assert read(gzip.compress(data[:9]) + gzip.compress(data[9:])) == read(data)
    output = subprocess.check_output([*INC_PROTO, "dissect", "-"], input=gzip.compress(data))
    assert output.count(b"CLOSE #7") == len(read(data)) > 0


def test_a_packet_of_another_link_type_is_skipped_and_counted(tmp_path, capsys):
    odd, usual = (struct.pack("<5I", index, 0, 0, len(IPV4), len(IPV4)) + IPV4 for index in (1, 0))
    radio = block(1, struct.pack("<HHI", 127, 0, 0))
    (path := tmp_path / "mixed").write_bytes(pcapng([]) + radio + block(6, odd) + block(6, usual))
    report = dissect(capsys, path)
    assert [each["packet"] for each in report["frames"]] == [2]
    assert report["totals"]["skipped_packets"] == 1


def test_partial_datagrams_say_so():
    assert find_datagram(101, IPV4[:-1], 0).fault == "only 20 of 21 bytes were captured"
    assert "fragment" in find_datagram(101, IPV4[:6] + b"\x20\0" + IPV4[8:], 0).fault
    assert find_datagram(101, IPV4[:6] + b"\0\1" + IPV4[8:], 0) is None


def test_every_kind_is_named_and_verified_with_no_key(tmp_path, capsys):
    path = write_pcap(tmp_path / "run.pcap", recording(first_counter=2**32 - 100))
    report = dissect(capsys, path)
    entries = report["frames"] + unwrapped(report["frames"])
    assert {entry["kind"] for entry in entries} == set(Kind.__members__)
    assert {tag for _, tag in tags(report)} == {"good"} and not report["totals"]["invalid"]
    done = {e["receiver"] for e in entries if e.get("report", {}).get("outcome") == 1}
    assert done == {"a", "é"}
    assert main(["dissect", str(path)]) == 0
    assert len(capsys.readouterr().out.splitlines()) == len(report["frames"]) + 1


def test_names_stand_in_for_a_channel_frame(tmp_path, capsys):
    path = write_pcap(tmp_path / "run.pcap", [d for d in recording() if d[0][0] != Kind.CHANNEL])
    assert ("ACK", "good") not in tags(dissect(capsys, path))
    report = dissect(capsys, path, "--name", "a", "--name", "é")
    assert {tag for _, tag in tags(report)} == {"good"}


def test_keys(tmp_path, capsys):
    sender, a, _ = generate_keys(["a", "é"], tmp_path / "keys")
    stranger, *_ = generate_keys(["a", "é"], tmp_path / "others")
    datagrams = record(key=load_key(sender))
    path = write_pcap(tmp_path / "run.pcap", datagrams)
    assert {tag for _, tag in tags(dissect(capsys, path, "--key", sender))} == {"good"}
    assert {tag for _, tag in tags(dissect(capsys, path))} == {"unchecked"}
    assert ("HELLO", "wrong") in tags(dissect(capsys, path, "--key", stranger))
    opened = [each for each in dissect(capsys, path, "--key", a)["frames"] if "report" in each]
    assert {each["receiver"] for each in opened} == {"a"}
    damaged = [(frame[:-1] + bytes([frame[-1] ^ 1]), *ports) for frame, *ports in datagrams]
    report = dissect(capsys, write_pcap(path, datagrams + damaged), "--key", sender)
    assert len({kind for kind, tag in tags(report) if tag == "wrong"}) == 7


def test_a_peers_text_is_defused_and_a_bad_report_is_named(tmp_path, capsys):
    inner = [frame[6:] if frame[0] == Kind.SLOT else frame for frame, _, _ in recording()]
    hello, welcome = (next(f for f in inner if f[:1] == bytes([k])) for k in (0x11, 0x12))
    fields = frames.parse(welcome)[1]
    name = "aé"[fields.flow]
    seal = AckSeal(
        flow_keys(Key.public(name), name, fields.session, fields.nonce, fields.epoch).ack
    )
    report = dict.fromkeys(("highest", "delay", "disorder", "next", "room"), 0)
    report |= {"outcome": 2, "span": 1, "missing": b"", "note": b"\x1b[2J\n\xff"}
    capture = [
        frames.build(Kind.CHANNEL, slot=0, names=[name, "\x1b]0;x\a"], states=[]),
        hello,
        welcome,
        seal.seal(fields.flow, fields.epoch, frames.REPORT.build(report)),
        seal.seal(fields.flow, fields.epoch + 1, b"\0"),
    ]
    (path := tmp_path / "frames.hex").write_text("\n".join(frame.hex() for frame in capture))
    assert main(["dissect", str(path)]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 6 and all(map(str.isprintable, lines))
    assert r"\x1b]0;x" in lines[0] and r"\x1b[2J\n" in lines[3]
    assert "invalid ACK" in lines[4] and "in its REPORT, `highest`" in lines[4]


def test_hex_on_standard_input():
    text = f"\n# a comment\n{CLOSE.hex(':')}\r\n0x{CLOSE.hex()}00\n99\n"
    with started(*INC_PROTO, "dissect", "-", stdin=-1) as process:
        lines = process.communicate(text)[0].splitlines()
    assert [line.strip() for line in lines[:3]] == [
        "1  CLOSE #7 flows 0,2 [tag unchecked]",
        "2  invalid CLOSE of 22 bytes: trailing bytes",
        "3  invalid frame of 1 bytes: unknown version or frame type",
    ]


def test_port_filter(tmp_path, capsys):
    path = write_pcap(tmp_path / "run.pcap", [(CLOSE, 1, 2), (b"other", 3, 4), (CLOSE, 2, 5)])
    assert [each["packet"] for each in dissect(capsys, path, "--port", 2)["frames"]] == [1, 3]


def test_batches_are_split_and_lone_frames_are_not():
    sent = [frame for frame, _, _ in recording()]
    assert all(split_batch(frame) == [frame] for frame in sent)
    full = [frame for frame in sent if len(frame) == max(map(len, sent))][:12]
    joins = [frame for frame in sent if frame[0] == Kind.JOIN]
    for batch in (full, [frame[6:] for frame in full], [CLOSE] * 2, joins):
        assert len(batch) > 1 and split_batch(b"".join(batch)) == batch


def test_a_welcome_is_not_split_where_its_nonce_and_epoch_look_like_a_frame():
    terms = {"flow": 0, "field": 2, "max_terms": 2, "packet_size": 1446, "first_sequence": 0}
    for kind, place in product(Kind, range(16)):
        nonce = bytes([0xAA] * place + [kind]).ljust(16, b"\xaa")
        fields = {"number": 3, "session": b"\xaa" * 16, "nonce": nonce, "epoch": 3, **terms}
        welcome = frames.build(Kind.WELCOME, **fields) + b"\xaa" * 12
        assert split_batch(welcome) == [welcome]
        assert split_batch(welcome * 2) == [welcome] * 2


@pytest.mark.parametrize("in_slots", [False, True])
def test_a_short_frame_ends_a_batch(tmp_path, capsys, in_slots):
    batches = gro_batches(in_slots)
    assert {len(batch) for batch in batches if len(batch[-1]) < len(batch[0])} > {2, 3}
    assert [split_batch(b"".join(batch)) for batch in batches] == batches
    path = write_pcap(tmp_path / "gro.pcap", [(b"".join(batch), 1, 2) for batch in batches])
    report = dissect(capsys, path)
    assert len(report["frames"]) == sum(map(len, batches))
    assert {tag for _, tag in tags(report)} == {"good"}


@pytest.mark.parametrize(
    ("data", "whole_frames", "reason"),
    [
        (pcap([IPV4] * 2)[:-1], 1, "cut short"),
        (pcapng([IPV4] * 2)[:-1], 1, "cut short"),
        (pcap([]) + b"\xff" * 16, 0, "claims 4,294,967,295 bytes"),
        (pcapng([]) + struct.pack("<III", 6, 0, 0), 0, "wrong length"),
        (pcapng([]) + block(6, b"\7" + bytes(19)), 0, "unknown interface"),
        (pcapng([]) + block(6, bytes(12) + b"\xff" * 8), 0, "too short"),
        (pcapng([]) + block(1, bytes(8)) * 5000, 0, "interfaces"),
        (pcap([IPV4], link_type=105), 0, "link type, 105"),
        (pcapng([IPV4], link_type=105), 0, "link type, 105"),
        (b"PK\3\4", 0, "not pcap, pcapng, or hex"),
        (gzip.compress(gzip.compress(pcap([IPV4]))), 0, "not pcap, pcapng, or hex"),
        (gzip.compress(pcap([IPV4] * 2))[:-8], 2, "cut short"),
        (gzip.compress(pcap([IPV4]))[:-8] + bytes(8), 1, "gzip data is wrong"),
        (gzip.compress(b"")[:10] + b"\xff" * 20, 0, "gzip data is wrong"),
        (b"15\n123\n", 1, "line 2 is not"),
        (b"0" * 300_000, 0, "too long"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damaged_files(tmp_path, capsys, data, whole_frames, reason):
    (path := tmp_path / "damaged").write_bytes(data)
    report = dissect(capsys, path, status=2)
    assert len(report["frames"]) == whole_frames and reason in report["error"]


def test_a_missing_file_is_one_line(tmp_path, capsys):
    assert main(["dissect", str(path := tmp_path / "absent")]) == 2
    assert capsys.readouterr() == (
        "",
        f"inc-proto: cannot read {path}: No such file or directory\n",
    )


@pytest.mark.parametrize("container", [pcap, pcapng])
def test_mutated_files_raise_only_input_errors(container):
    ends = ("::1", 1), ("::1", 2)
    sound = container([build_packet(frame, *ends) for frame, _, _ in recording()[:12]])
    random, lines = Random(1), set()
    for _ in range(150):
        data = bytearray(sound)
        for _ in range(6):
            data[random.randrange(len(data))] = random.randrange(256)
        with contextlib.suppress(InputError):
            lines.update(
                map(describe, Dissector(Observer(None)).entries(read_capture(BytesIO(data))))
            )
    assert any("invalid" in line for line in lines) and any("tag wrong" in line for line in lines)
