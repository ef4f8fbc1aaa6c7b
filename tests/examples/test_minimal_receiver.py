"""The example receiver, which shares no code with the package, against the real sender."""

import ast
import asyncio
import contextlib
import hashlib
import re
import runpy
import struct
from random import Random

import pytest

from inc_proto.channel.files import load_channel
from inc_proto.link.machine import LinkSettings
from inc_proto.net.keyfiles import generate_keys
from inc_proto.net.link import run_link
from inc_proto.wire.frames import Kind
from tests.processes import EXTENDED_RECEIVER, INC_PROTO, MINIMAL_RECEIVER, address_of, started

EXAMPLE = MINIMAL_RECEIVER[1]


@pytest.mark.parametrize("example", [EXAMPLE, EXTENDED_RECEIVER[1]], ids=["minimal", "extended"])
def test_it_imports_nothing_of_the_package(example):
    nodes = list(ast.walk(ast.parse(example.read_text("utf-8"))))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {name.name for node in nodes if isinstance(node, ast.Import) for name in node.names}
    assert "hmac" in modules
    assert not any(module.startswith("inc_proto") for module in modules)


@pytest.mark.parametrize(
    ("channel", "receivers", "field", "size"),
    [
        ("two-state", 2, 2, 400_000),
        ("loss:0.5", 4, 256, 80_000),
    ],
)
async def test_it_decodes_a_transfer_beside_our_receiver(tmp_path, channel, receivers, field, size):
    names = "abcd"[:receivers]
    generate_keys(list(names), tmp_path)
    contents = {name: Random(name).randbytes(size + ord(name)) for name in names}
    for name, content in contents.items():
        (tmp_path / name / "empty").mkdir(parents=True)
        (tmp_path / name / "data").write_bytes(content)
    out, sent = tmp_path / "out", []
    with contextlib.ExitStack() as stack:
        commands = [
            (*INC_PROTO, "receive", "a", "--listen", "127.0.0.1:0", "--out", out, "--once", "--key")
        ]
        commands += [(*MINIMAL_RECEIVER, name, "127.0.0.1:0", out) for name in names[1:]]
        running = {
            name: stack.enter_context(started(*command, tmp_path / f"{name}.key"))
            for name, command in zip(names, commands, strict=True)
        }
        addresses = [(name, address_of(process)) for name, process in running.items()]
        model = load_channel(channel, receivers)
        async with run_link(addresses, "127.0.0.1:0", model, LinkSettings()) as link:
            link.machine.tap = lambda frame, *_: sent.append(frame)
            sender = stack.enter_context(
                started(
                    *(*INC_PROTO, "send", "--to", link.endpoint, "--field", field, "--mtu", 576),
                    *("--quiet", "--key", tmp_path / "sender.key"),
                    *(f"{name}={tmp_path / name}" for name in names),
                )
            )
            _, errors = await asyncio.to_thread(sender.communicate)
            assert sender.returncode == 0, errors
        outputs = {name: process.communicate() for name, process in running.items()}
        assert [process.returncode for process in running.values()] == [0] * receivers, outputs
    for name, content in contents.items():
        assert (out / name / "data").read_bytes() == content
        assert (out / name / "empty").is_dir()
    for name in names[1:]:
        assert int(re.search(r"solved (\d+) sums", outputs[name][0])[1]) >= 10
    flags = [frame[1] for frame in sent if frame[0] == Kind.DATA]
    if receivers == 2:
        assert any(flag & 0x40 for flag in flags), "no premixed sum was sent"
    else:
        assert any(flag & 15 > 2 for flag in flags), "no sum had over two packets"


def test_it_tells_the_sender_why_it_refuses_a_file(tmp_path):
    (tmp_path / "file").write_bytes(b"mine")
    with started(*MINIMAL_RECEIVER, "a", "127.0.0.1:0", tmp_path) as receiver:
        arguments = "send", "--to", address_of(receiver), f"a={tmp_path / 'file'}"
        with started(*INC_PROTO, *arguments) as sender:
            assert "a file of that name exists" in sender.communicate()[1]
        assert receiver.wait() == 1


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(EXAMPLE))


def test_it_forgets_only_what_is_dead(example):
    decoder = example["Decoder"](2)
    other_flow = 1 << 27
    for packet in (1, 5, 6, 9, other_flow + 1):
        decoder.add_packet(packet, b"\1")
    decoder.add_sum({2: 1, other_flow + 2: 1}, [7], keep=True)
    decoder.prune(first=5, dead_before=1 << 26, span=3, live=0b010)
    assert set(decoder.packets) == {6, 9, other_flow + 1} and len(decoder.sums) == 1
    decoder.prune(first=other_flow + 3, dead_before=1, span=0, live=0)
    assert set(decoder.packets) == {6, 9, other_flow + 1} and not decoder.sums


def one_file(name, digest):
    item = struct.pack(">BBQQq", 2, 0, 2, 0, 0) + name
    entry = len(item).to_bytes(2) + item
    return b"INCF\1" + entry + b"\0\0" + entry + b"\0\0\0\2hi\0\0\0\0" + digest + b"\0\0"


@pytest.mark.parametrize("name", [b"../x", b"/x", b"a//x", b"x\0", b"x.INC-part", b"link/x"])
def test_it_refuses_unsafe_names(example, tmp_path, name):
    (out := tmp_path / "out").mkdir()
    (out / "link").symlink_to(tmp_path)
    with pytest.raises(example["Refused"], match=r"unsafe|symbolic"):
        example["Transfer"](out).feed(one_file(name, hashlib.sha256(b"hi").digest()))
    assert not (tmp_path / "x").exists()


def test_it_leaves_no_file_with_a_wrong_digest(example, tmp_path):
    with pytest.raises(example["Refused"], match="SHA-256"):
        example["Transfer"](tmp_path).feed(one_file(b"x", bytes(32)))
    assert not list(tmp_path.iterdir())
