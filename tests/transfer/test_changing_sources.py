"""Sources that change after they were listed: a copy is one version, or it fails by name."""

import asyncio
import os
import tempfile

import pytest

from inc_proto import DeliveryError, Link, Receiver, Sender, receive_files, send_files
from inc_proto.transfer.listing import beneath, catalog, sources
from tests.commands import ANY_PORT
from tests.transfer.trees import DATA, fill, partial_name, tree

OTHER = DATA[::-1]


def write(path, data, mode="r+b"):
    with path.open(mode) as file:
        file.write(data)


def create(path, data):
    """Returns once the file system's clock has moved on, so that the next change shows."""
    path.write_bytes(data)
    with tempfile.TemporaryFile(dir=path.parent) as probe:
        while os.fstat(probe.fileno()).st_ctime_ns <= path.stat().st_ctime_ns:
            os.utime(probe.fileno())


def keeping_the_time(path, change):
    before = path.stat()
    change()
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def replace(path):
    fill(path.parent, {"next": OTHER})
    keeping_the_time(path, lambda: (path.parent / "next").rename(path))


def edit_near_the_end_and_grow(path):
    write(path, DATA[:-9] + b"different" + b"more")


HARMFUL = {
    "replaced": replace,
    "rewritten": lambda path: keeping_the_time(path, lambda: write(path, OTHER)),
    "rewritten and grown": lambda path: write(path, OTHER + b"more"),
    "edited ahead and grown": edit_near_the_end_and_grow,
}
HARMLESS = {
    "appended to": lambda path: write(path, b"a line\n", "ab"),
    "given a mode": lambda path: path.chmod(0o640),
    "linked": lambda path: os.link(path, path.parent / f"link {path.stat().st_nlink}"),
}
SITUATIONS = {
    "new": {},
    "resumed": {f"a/{partial_name('file')}": DATA[:300_000]},
    "updated": {"a/file": b"older" + DATA[:300_000]},
    "shared": {},
    "version 1": {},
    "resumed in version 1": {f"a/{partial_name('file')}": DATA[:300_000]},
}


@pytest.fixture(params=SITUATIONS)
def send_while(request, top, out, start_old):
    """Calls `change` at the first reports of progress. Gives the error, and each one's copy."""
    names = ["a", "b"] if request.param == "shared" else ["a"]
    create(top / "file", DATA)
    fill(out, SITUATIONS[request.param])

    async def send_while(change, times):
        left = iter(range(times))

        def progress(*_):
            if next(left, None) is not None:
                change(top / "file")

        async def send(addresses):
            async with (
                Link(addresses, channel="loss:0") as link,
                Sender(names, link.address, rate="200M", timeout=20) as sender,
            ):
                await send_files(sender, dict.fromkeys(names, top / "file"), progress=progress)

        async with Receiver("a", ANY_PORT) as a, Receiver("b", ANY_PORT) as b:
            ours = [a, b][: len(names)]
            addresses = {each.name: each.address for each in ours}
            if "version 1" in request.param:
                old = start_old("receive", "a", "--listen", ANY_PORT, "--out=out/a", "--quiet")
                ours, addresses = [], {"a": old.address()}
            receiving = (receive_files(each, out / each.name, overwrite=True) for each in ours)
            error, *_ = await asyncio.gather(send(addresses), *receiving, return_exceptions=True)
        return error, [tree(out / name).get("file") for name in names]

    send_while.before = [SITUATIONS[request.param].get(f"{name}/file") for name in names]
    return send_while


@pytest.mark.parametrize("how", HARMFUL)
async def test_a_file_whose_bytes_change_fails_by_name(send_while, how):
    error, copies = await send_while(HARMFUL[how], times=1)
    assert isinstance(error, DeliveryError)
    assert "'file' changed while it was being sent" in str(error)
    assert copies == send_while.before


@pytest.mark.parametrize("how", HARMLESS)
async def test_a_file_whose_bytes_stay_arrives(send_while, how):
    error, copies = await send_while(HARMLESS[how], times=100)
    assert (error, set(copies)) == (None, {DATA})


def once(change):
    changes = [change]
    return lambda *_: changes and changes.pop()()


@pytest.mark.parametrize("grows", [False, True])
async def test_a_change_to_what_was_sent_is_found_by_reading_again(
    top, out, transfer, monkeypatch, grows
):
    """The noted tail, which is all of a small file, shows nothing here."""
    monkeypatch.setattr(catalog, "TAIL_BYTES", 1000)
    create(top / "file", DATA)
    changed = OTHER[:-1000] + DATA[-1000:] + b"more" * grows
    change = once(lambda: keeping_the_time(top / "file", lambda: write(top / "file", changed)))
    error, _ = await transfer(top / "file", progress=change)
    assert "changed while" in str(error)
    assert "file" not in tree(out)


async def test_logs_that_grow_before_their_turn_arrive_as_they_were(top, out, copy, caplog):
    logs = {"empty.log": b"", "short.log": b"a line\n"}
    fill(top, {"a": DATA} | logs)
    await copy(top, progress=lambda *_: [write(top / name, b"more\n", "ab") for name in logs])
    assert tree(out / "top") == {"a": DATA} | logs
    assert "'top/short.log' is growing; its first 7 bytes are sent" in caplog.messages


async def test_growth_that_cannot_be_told_from_a_rewrite_fails(top, out, transfer, monkeypatch):
    monkeypatch.setattr(catalog, "MOST_GROWING_FILES", 1)
    create(top / "log", b"a line\n")
    create(top / "a", DATA)
    error, _ = await transfer(top, progress=once(lambda: write(top / "log", b"more\n", "ab")))
    assert "'top/log' changed" in str(error)
    assert tree(out / "top") == {"a": DATA}


async def test_a_file_system_that_renumbers_its_files_is_served(top, out, copy, monkeypatch):
    fill(top, {"file": DATA})
    of = sources.Stamp.of

    def renumber():
        monkeypatch.setattr(sources.Stamp, "of", lambda status: of(status)._replace(inode=1))

    await copy(top / "file", progress=once(renumber))
    assert tree(out) == {"file": DATA}


def swap_for_link(path, target):
    path.rename(path.with_name("gone"))
    path.symlink_to(target)


@pytest.mark.parametrize("swapped", ["top", "top/sub", "top/sub/deep", "top/sub/deep/file"])
@pytest.mark.parametrize("links", [None, "keep", "follow"])
async def test_a_path_swapped_for_a_link_leads_nowhere(
    tmp_path, top, out, transfer, swapped, links
):
    fill(tmp_path, {"top/a": DATA, "top/sub/deep/file": b"public"})
    fill(tmp_path, {"outside/top/sub/deep/file": b"secret"})
    for folder in (top, tmp_path / "outside/top"):
        os.utime(folder / "sub/deep/file", (5, 5))
    swap = once(lambda: swap_for_link(tmp_path / swapped, tmp_path / "outside" / swapped))
    error, _ = await transfer(top, links=links, progress=swap)
    assert "'top/sub/deep/file' changed" in str(error)
    assert b"secret" not in tree(out).values()


async def test_a_folder_swapped_while_it_is_listed_leads_nowhere(
    tmp_path, top, out, transfer, monkeypatch
):
    fill(tmp_path, {"top/sub/file": b"public", "outside/file": b"secret"})
    children = beneath.Entry.children

    def then_swap(entry):
        names = children(entry)
        if entry.name == "sub":
            swap_for_link(top / "sub", tmp_path / "outside")
        return names

    monkeypatch.setattr(beneath.Entry, "children", then_swap)
    error, _ = await transfer(top)
    assert "'top/sub/file'" in str(error)
    assert tree(out / "top") == {"sub": None}


async def test_a_pipe_in_the_place_of_a_file_fails_alone(top, out, transfer):
    fill(top, {"a": DATA, "b": b"old", "c": b"last"})
    error, _ = await transfer(
        top, progress=once(lambda: [(top / "b").unlink(), os.mkfifo(top / "b")])
    )
    assert "'top/b'" in str(error)
    assert tree(out / "top") == {"a": DATA, "c": b"last"}
