"""tools/inc_proto.lua under tshark, against the package's parser."""

import os
import shutil
import subprocess
import tempfile
from collections import defaultdict
from pathlib import Path
from random import Random

import pytest

from inc_proto.capture import layouts
from inc_proto.capture.batches import split_batch
from inc_proto.errors import ProtocolError
from inc_proto.wire import extension, frames, turns
from inc_proto.wire.data import stamp
from inc_proto.wire.frames import Kind
from tests.capture.recordings import (
    BUSY_JOIN,
    dissect,
    extended_recording,
    gro_batches,
    recording,
    write_pcap,
)
from tests.conftest import skip_for
from tests.processes import ROOT
from tools.fuzz.radio import radio_recording

NOBODY = 65534
SINGULAR = {
    "packets": "packet",
    "coefficients": "coefficient",
    "names": "name",
    "chances": "chance",
}


@pytest.fixture
def folder():
    """A place that tshark can read, whoever it runs as."""
    skip_for(not shutil.which("tshark") and "needs tshark")
    with tempfile.TemporaryDirectory() as name:
        shutil.copy(ROOT / "tools" / "inc_proto.lua", name)
        yield Path(name)


def tshark(folder, *arguments):
    """Some builds load no Lua for root, so root runs it as nobody."""
    for path in (folder, *folder.iterdir()):
        path.chmod(0o755)
    as_root = os.name == "posix" and os.geteuid() == 0
    result = subprocess.run(
        ["tshark", "-n", "-X", "lua_script:inc_proto.lua", "-r", "run.pcap", *arguments],
        cwd=folder,
        env=os.environ | {"HOME": str(folder), "XDG_CONFIG_HOME": str(folder)},
        capture_output=True,
        **({"user": NOBODY, "group": NOBODY, "extra_groups": []} if as_root else {}),
    )
    assert result.returncode == 0 and b"Lua" not in result.stderr, result.stderr
    return result.stdout


def columns(folder, names, *arguments):
    """For each packet, the values of those of these fields that it has."""
    output = tshark(folder, "-T", "fields", *(f"-e{name}" for name in names), *arguments)
    rows = (zip(names, line.split("\t"), strict=True) for line in output.decode().splitlines())
    return [{name: cell.split(",") for name, cell in row if cell} for row in rows]


def expected_fields(payload):
    found = defaultdict(list)

    def add(name, value):
        if isinstance(value, dict):
            for key, item in value.items():
                if not key.startswith("_"):
                    add(key, item)
        elif isinstance(value, list):
            for item in value:
                add(SINGULAR.get(name, name), item)
        elif name == "frame":
            if value:
                add_frame(value)
        elif value not in (None, b""):
            found[f"inc_proto.{name}"].append(as_text(name, value))
            if name in ("packet", "first"):
                add("", {"packet_flow": value >> 27, "sequence": value % 2**27})

    def add_frame(frame):
        kind, fields = layouts.parse(frame)
        tag = frame[len(frame) - (frames.FRAMES | extension.FRAMES | turns.FRAMES)[kind][1] :]
        add("", {"kind": kind, **fields, **layouts.agreement(kind, fields), "tag": tag})

    for frame in split_batch(payload):
        add_frame(frame)
    return dict(found)


def as_text(name, value):
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, str):
        return value
    return format(
        value, {"kind": "#04x", "flows": "#010x", "offered": "#06x", "airtime": "g"}.get(name, "d")
    )


def test_every_field_of_every_frame_type_is_found_by_the_heuristic(folder):
    datagrams = [*recording(2), *recording(256, None, 2**32 - 100), *recording(257)]
    datagrams += extended_recording()
    full = [frame for frame, _, _ in recording(2) if frame[0] == Kind.SLOT and frame[500:]]
    batch = [frame for frame in full if len(frame) == len(full[0])][:6]
    joins = [frame for frame, _, _ in recording(2) if frame[0] == Kind.JOIN]
    extra = b"".join(joins), b"".join(batch), stamp(9, 0, b"")
    datagrams += [(frame, *datagrams[0][1:]) for frame in extra]
    write_pcap(folder / "run.pcap", datagrams)
    expected = [expected_fields(frame) for frame, _, _ in datagrams]
    assert {int(kind, 16) for row in expected for kind in row["inc_proto.kind"]} == set(
        layouts.NAMES
    ) - set(turns.FRAMES)
    assert len(expected[-2]["inc_proto.slot"]) == 6
    names = sorted({name for row in expected for name in row})
    assert columns(folder, [*names, "_ws.expert.message"]) == expected


def test_every_field_of_a_radios_frames(folder):
    empty = turns.build(turns.TurnKind.ANSWER, turn=1, flow=2, left=0, wanted=3, frame=b"")
    sent = [*radio_recording(), empty]
    assert {frame[0] for frame in sent} == set(turns.FRAMES)
    write_pcap(folder / "run.pcap", [(frame, 50000, 50001) for frame in sent])
    expected = list(map(expected_fields, sent))
    names = [*sorted({name for row in expected for name in row}), "_ws.expert.message"]
    assert columns(folder, names, "-d", "udp.port==50001,inc_proto") == expected


def test_a_join_that_refuses_says_why(folder):
    write_pcap(folder / "run.pcap", [(BUSY_JOIN, 50000, 50001)])
    shown = tshark(folder, "-d", "udp.port==50001,inc_proto", "-T", "fields", "-e", "_ws.col.Info")
    assert b"flow 0 refuses #7: busy" in shown


def test_a_short_frame_ends_a_batch(folder):
    batches = gro_batches(in_slots=False) + gro_batches(in_slots=True)
    write_pcap(folder / "run.pcap", [(b"".join(batch), 50000, 50001) for batch in batches])
    rows = columns(folder, ["inc_proto.tag", "inc_proto.invalid"])
    assert rows == [{"inc_proto.tag": [frame[-12:].hex() for frame in batch]} for batch in batches]


def test_batches_of_the_new_frames(folder):
    sent = [frame[6:] if frame[0] == Kind.SLOT else frame for frame, *_ in extended_recording()]
    repair, shared, poll, return_ack, returned = (
        max((frame for frame in sent if frame[:1] == bytes([kind])), key=len)
        for kind in (0x21, 0x22, 0x23, 0x24, 0x28)
    )
    batches = [repair, repair, poll], [shared, return_ack], [returned] * 3, [return_ack] * 2
    payloads = [b"".join(batch) for batch in batches]
    write_pcap(folder / "run.pcap", [(payload, 50000, 50001) for payload in payloads])
    rows = columns(folder, ["inc_proto.kind"], "-d", "udp.port==50001,inc_proto")
    kinds = [expected_fields(payload)["inc_proto.kind"] for payload in payloads]
    assert [row["inc_proto.kind"] for row in rows] == kinds
    assert [len(each) for each in kinds[1:]] == [3, 6, 4]


def is_valid(frame):
    try:
        kind, fields = layouts.parse(frame)
        layouts.agreement(kind, fields)
    except ProtocolError:
        return False
    if kind in layouts.WRAPPED and fields.frame:
        return fields.frame[0] in layouts.WRAPPED[kind][0] and is_valid(fields.frame)
    return True


def test_with_decode_as_it_refuses_what_the_parser_refuses(folder):
    sent = [frame for frame, _, _ in (*recording(257), *extended_recording())]
    sent += [frame[6:] for frame in sent if frame[0] == Kind.SLOT and frame[6:]]
    sent += radio_recording()
    random, mutants = Random(1), []
    # Names stay ASCII, as the Lua dissector does not check UTF-8.
    for sound in {(frame[0], len(frame)): frame for frame in sent}.values():
        for _ in range(40):
            frame = bytearray(sound.replace("é".encode(), b"bb"))
            place = random.randrange(min(len(frame), 64))
            in_name = frame[0] == Kind.CHANNEL and 5 <= place < 12
            frame[place] = random.randrange(0 if in_name else -128, 9 if in_name else 128) % 256
            mutants += [bytes(frame), sound[: random.randrange(1, min(len(sound) + 1, 80))]]
    write_pcap(folder / "run.pcap", [(frame, 50000, 50001) for frame in mutants])
    names = ["inc_proto.kind", "inc_proto.invalid", "_ws.lua.error"]
    rows = columns(folder, names, "-d", "udp.port==50001,inc_proto")
    assert all("inc_proto.kind" in row and "_ws.lua.error" not in row for row in rows)
    verdicts = ["inc_proto.invalid" not in row for row in rows]
    assert [
        f.hex() for f, valid in zip(mutants, verdicts, strict=True) if valid != is_valid(f)
    ] == []
    assert 0.1 < sum(verdicts) / len(verdicts) < 0.9


def test_the_heuristic_leaves_other_traffic_alone(folder):
    random = Random(1)
    junk = [bytes([kind]) + random.randbytes(size) for kind in layouts.NAMES for size in range(80)]
    write_pcap(folder / "run.pcap", [(frame, 50000, 50001) for frame in junk])
    assert columns(folder, ["inc_proto.kind"]) == [{}] * len(junk)


@pytest.mark.parametrize(("host", "ip_verdict"), [("127.0.0.1", ["1"]), ("::1", None)])
def test_our_checksums_are_good_and_we_read_tsharks_pcapng(folder, capsys, host, ip_verdict):
    path = write_pcap(folder / "run.pcap", recording()[:40], host)
    options = "-oudp.check_checksum:TRUE", "-oip.check_checksum:TRUE"
    rows = columns(folder, ["udp.checksum.status", "ip.checksum.status"], *options)
    assert [(row["udp.checksum.status"], row.get("ip.checksum.status")) for row in rows] == [
        (["1"], ip_verdict)
    ] * 40
    (converted := folder / "run.pcapng").write_bytes(tshark(folder, "-F", "pcapng", "-w", "-"))
    assert dissect(capsys, converted) == dissect(capsys, path)
