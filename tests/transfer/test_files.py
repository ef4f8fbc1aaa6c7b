"""File transfers over real sockets."""

import asyncio
import hashlib
import itertools
import os

import pytest

from inc_proto import DeliveryError, Receiver, Sender, TransferError, receive_files
from inc_proto import send_files as send
from inc_proto.transfer.contents import RunningHash
from inc_proto.wire.items import CHUNK_LENGTH, END_OF_ITEMS, Item, decode_item
from inc_proto.wire.messages import MAGIC, ItemKind
from tests.commands import ANY_PORT
from tests.transfer.trees import DATA, fill, partial_name, tree


@pytest.fixture
def source(tmp_path):
    (tmp_path / "file").write_bytes(DATA)
    return tmp_path / "file"


@pytest.mark.usefixtures("transport")
async def test_names_sizes_modes_and_empty_folders_are_kept(tmp_path, out, transfer, source):
    top = tmp_path / "top folder"
    (top / "empty" / "too").mkdir(parents=True)
    names = ["a b", "k=v", "c:d", "网络编码", "x" * 255, "-", "back\\slash", "new\nline", ".hidden"]
    for name, size in zip(names, [0, 1, 1449, 1450, 1451, 65535, 65536, 262145, 9], strict=True):
        (top / name).write_bytes(DATA[:size])
    (top / "a b").chmod(0o755)
    sent, received = await transfer(top, source)
    assert (sent, received.files) == (None, 10)
    assert tree(out / top.name) == tree(top)
    assert (out / "file").read_bytes() == DATA
    assert (out / "file").stat().st_mtime_ns == source.stat().st_mtime_ns
    assert os.access(out / top.name / "a b", os.X_OK)
    assert not os.access(out / top.name / "k=v", os.X_OK)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda top: os.mkfifo(top / "pipe"), "'top/pipe': it is not a file"),
        (lambda top: (top / os.fsdecode(b"\xff")).touch(), "not valid UTF-8"),
        (lambda top: (top / "x.INC-PART").touch(), "unfinished"),
    ],
)
async def test_what_cannot_be_sent_is_named_and_the_rest_arrives(top, out, transfer, make, words):
    make(top)
    fill(top, {"a": b"first", "z": b"last"})
    for error in await transfer(top):
        assert isinstance(error, TransferError)
        assert words in str(error)
    assert tree(out / "top") == {"a": b"first", "z": b"last"}


async def test_a_file_that_grows_before_its_turn_fails_alone(top, out, transfer):
    fill(top, {"a": DATA, "b": b"short", "c": b"last"})
    for error in await transfer(top, progress=lambda *_: fill(top, {"b": b"much longer"})):
        assert "'top/b'" in str(error)
    assert tree(out / "top") == {"a": DATA, "c": b"last"}


async def test_what_the_receiver_cannot_keep_is_named_and_the_rest_arrives(top, out, transfer):
    fill(top, {"a": b"new", "b": b"new", "c/inner": b"new", "d": b"new"})
    fill(out / "top", {"a": b"old", "b/inner": b"old", "c": b"old"})
    before = tree(out / "top")
    for error in await transfer(top):
        assert all(f"'top/{name}'" in str(error) for name in ("a", "b", "c", "c/inner"))
    assert tree(out / "top") == before | {"d": b"new"}


def listing(*items):
    return MAGIC + b"".join(item.encode() for item in items) + END_OF_ITEMS


def body(item, content, offset=0, digest=None):
    chunks = CHUNK_LENGTH.pack(len(content)) + content + CHUNK_LENGTH.pack(0)
    return (
        item.encode(offset) + chunks + (digest or hashlib.sha256(content).digest()) + END_OF_ITEMS
    )


async def refusal(out, stream_bytes):
    """Why the receiver refuses these bytes from a sender that does as it likes."""
    async with Receiver("a", ANY_PORT) as receiver, Sender(["a"], receiver.address) as sender:
        stream = await sender.open("a")
        await stream.write(stream_bytes)
        results = await asyncio.gather(
            stream.close(), receive_files(receiver, out), return_exceptions=True
        )
    assert all(isinstance(result, TransferError) for result in results)
    return str(results[1])


@pytest.mark.parametrize("offered", [True, False])
@pytest.mark.parametrize(
    "name", ["ROOT/evil", "../evil", "a/../../evil", "door/evil", "door", "", "a//b", "a\0"]
)
async def test_nothing_is_written_outside_the_output_folder(tmp_path, out, name, offered):
    (tmp_path / "outside").mkdir()
    (out / "door").symlink_to(tmp_path / "outside")
    before, item = tree(tmp_path), Item(ItemKind.FILE, name.replace("ROOT", str(tmp_path)), 4)
    await refusal(out, listing(*[item] * offered) + body(item, b"evil"))
    assert tree(tmp_path) == before


FILE = Item(ItemKind.FILE, "file", 4)


@pytest.mark.parametrize(
    ("stream_bytes", "words"),
    [
        (b"just some bytes", "not a file transfer"),
        (listing(FILE) + body(FILE, b"data", digest=bytes(32)), "SHA-256"),
        (listing(FILE) + body(FILE, b"too long"), "longer"),
        (listing(FILE) + body(FILE, b"ab"), "SHA-256"),
        (listing(FILE) + body(FILE, b"ta", offset=2), "not here"),
        (listing(FILE) + END_OF_ITEMS, "did not send"),
        (listing(FILE) + FILE.encode() + CHUNK_LENGTH.pack(2**32 - 1), "longer"),
        (listing(FILE) + FILE.encode() + CHUNK_LENGTH.pack(4), "too soon"),
    ],
)
async def test_a_faulty_sender_never_gets_a_file_named_or_a_success(out, stream_bytes, words):
    assert words in await refusal(out, stream_bytes)
    assert tree(out) == {}


@pytest.mark.parametrize("old", [b"older", bytes(len(DATA))], ids=["other size", "same size"])
async def test_an_existing_file_is_replaced_only_on_request(out, transfer, source, old):
    (out / "file").write_bytes(old)
    for error in await transfer(source):
        assert "'file' exists with other content" in str(error)
    assert tree(out) == {"file": old}
    assert (await transfer(source, overwrite=True))[0] is None
    assert tree(out) == {"file": DATA}


@pytest.mark.parametrize(
    "change", [b"", bytes(len(DATA)), b"new" + DATA], ids=["cut", "edited", "grown"]
)
async def test_a_source_that_changes_while_it_is_sent(out, transfer, source, change):
    os.utime(source, (0, 0))
    chunks = itertools.count()
    sent, received = await transfer(
        source, progress=lambda *_: next(chunks) == 3 and source.write_bytes(change)
    )
    assert isinstance(sent, DeliveryError)
    assert "changed while it was being sent" in str(sent)
    assert isinstance(received, TransferError)
    assert not (out / "file").exists()


@pytest.mark.parametrize(
    ("kept", "expected"),
    [
        (DATA[:1_000_000], 2_000_000),
        (DATA, 0),
        (bytes(1_000_000), 3_000_000),
        (DATA * 2, 3_000_000),
    ],
    ids=["a third", "all", "damaged", "too long"],
)
async def test_a_partial_file_is_used_only_if_it_is_right(out, transfer, source, kept, expected):
    (out / partial_name("file")).write_bytes(kept)
    assert (await transfer(source))[1].transferred == expected
    assert tree(out) == {"file": DATA}


async def test_whole_files_are_not_sent_again_and_missing_ones_are(tmp_path, out, transfer):
    (tmp_path / "top").mkdir()
    for number in range(5):
        (tmp_path / "top" / str(number)).write_bytes(DATA[number:][:1000])
    assert (await transfer(tmp_path / "top"))[1].transferred == 5000
    assert (await transfer(tmp_path / "top"))[1].transferred == 0
    (out / "top" / "3").unlink()
    assert (await transfer(tmp_path / "top"))[1].transferred == 1000
    assert tree(out / "top") == tree(tmp_path / "top")


async def test_offsets_past_4_gib(tmp_path, out, transfer, monkeypatch):
    """Sparse files, resumed just past the boundary, so that little is sent or stored."""

    read_to = RunningHash.read_to

    async def skipping_the_hole(self, file, end):  # Its zeros would take up to a minute to hash.
        self.position = max(self.position, start)
        return await read_to(self, file, end)

    monkeypatch.setattr(RunningHash, "read_to", skipping_the_hole)
    start, source = 2**32 - 1000, tmp_path / "file"
    for path, tail in ((source, DATA[:100_000]), (out / partial_name("file"), DATA[:1500])):
        with path.open("wb") as file:
            file.seek(start)
            file.write(tail)
    assert (await transfer(source))[1].transferred == 98_500
    with (out / "file").open("rb") as file:
        file.seek(start)
        assert file.read() == DATA[:100_000]
    item = Item(ItemKind.FILE, "file", 2**40)
    assert decode_item(item.encode(2**39)[2:]) == (item, 2**39)


async def test_overwriting_resumes_and_keeps_a_private_file_private(out, transfer, source):
    (out / "file").write_bytes(bytes(len(DATA)))
    (out / "file").chmod(0o600)
    (out / partial_name("file")).write_bytes(DATA[:2_000_000])
    assert (await transfer(source, overwrite=True))[1].transferred == 1_000_000
    assert tree(out) == {"file": DATA}
    assert (out / "file").stat().st_mode & 0o777 == 0o600


async def test_a_partial_file_still_linked_to_its_target_is_not_written_to(out, transfer, source):
    (out / "file").write_bytes(bytes(len(DATA)))
    (out / partial_name("file")).hardlink_to(out / "file")
    assert isinstance((await transfer(source))[0], DeliveryError)
    assert (out / "file").read_bytes() == bytes(len(DATA))


def test_a_time_too_far_ahead_is_sent_as_unknown():
    assert decode_item(FILE._replace(modified=2**63).encode()[2:]) == (FILE, 0)


async def test_a_pipe_with_no_writer_does_not_outlast_the_receiver(tmp_path, out):
    os.mkfifo(tmp_path / "pipe")
    async with Receiver("a", ANY_PORT) as receiver, Sender(["a"], receiver.address) as sender:
        await sender.open("a")
        sending = asyncio.create_task(send(sender, {"a": tmp_path / "pipe"}))
        receiving = asyncio.create_task(receive_files(receiver, out))
        await asyncio.sleep(0.3)
        receiving.cancel()
        with pytest.raises(DeliveryError, match="the receiver was stopped"):
            await sending
    (tmp_path / "pipe").open("wb").close()  # Frees the thread that was left waiting.
    assert tree(out) == {}
