"""Sending again costs only what differs, and never leaves a file half updated."""

import os
import shutil
import threading
from random import Random

import pytest

from tests.commands import ANY_PORT, eventually, partial_bytes
from tests.transfer.trees import DATA, fill, partial_name, tree

OLD = DATA[:2_000_000]


@pytest.fixture
def five_files(top, out):
    fill(top, {str(number): OLD[number:] for number in range(5)})
    shutil.copytree(top, out / "top")


@pytest.mark.usefixtures("five_files")
@pytest.mark.parametrize(
    ("change", "most"),
    [
        ({}, 20_000),
        ({"0a": b"a small new file"}, 20_000),
        ({"0": OLD[:1_000_000] + b"!" + OLD[1_000_001:]}, 100_000),
        ({"0": b"0123456789" + OLD}, 100_000),
        ({"0": OLD + b"one more line\n"}, 20_000),
        ({"0": OLD[:500_000] + OLD[600_000:]}, 100_000),
        ({"0": OLD[1_000_000:] + OLD[:1_000_000]}, 100_000),
    ],
    ids=["nothing", "added", "one byte", "inserted", "appended", "cut out", "swapped"],
)
async def test_only_what_differs_goes(top, out, transfer, copy, change, most):
    fill(top, change)
    await copy(top, overwrite=True)
    assert tree(out / "top") == tree(top)
    assert transfer.cost < most


async def test_an_unchanged_tree_costs_under_2_percent(top, transfer, copy):
    random = Random(0)
    fill(top, {f"{at // 100}/{random.random()}": random.randbytes(4000) for at in range(600)})
    await copy(top)
    first = transfer.cost
    assert (await copy(top)).transferred == 0
    assert transfer.cost < 0.02 * first


@pytest.mark.parametrize("holes", [True, False], ids=["holes", "written zeros"])
async def test_zeros_cost_next_to_nothing_and_arrive_as_holes(top, out, transfer, copy, holes):
    with (top / "sparse").open("wb") as file:
        file.truncate(25_000_000) if holes else file.write(bytes(25_000_000))
        file.seek(12_345_678)
        file.write(DATA[:3000])
    await copy(top)
    assert transfer.cost < 20_000
    assert (out / "top/sparse").stat().st_blocks * 512 < 100_000
    assert tree(out / "top") == tree(top)


def edited(data, random):
    for _ in range(random.randrange(4)):
        at = random.randrange(len(data) + 1)
        size = random.choice([1, 600, 30_000])
        new = random.choice([b"", random.randbytes(size), bytes(size), b"ab" * size, data[:size]])
        data = data[:at] + new + data[at + random.choice([0, size, len(data)]) :]
    return data


async def test_any_old_file_and_any_partial_copy_lead_to_the_new_file(top, out, copy):
    random = Random(1)
    for number in range(80):
        base = edited(DATA[: random.choice([0, 100, 20_000, 90_000])], random)
        fill(top, {str(number): edited(base, random)})
        for name in (str(number), partial_name(f"top/{number}")):
            if random.random() < 0.7:
                fill(out / "top", {name: edited(base, random)})
    received = await copy(top, overwrite=True)
    assert tree(out / "top") == tree(top)
    assert received.transferred < 0.6 * received.size


async def test_every_state_on_the_way_holds_a_whole_file_and_can_be_resumed(top, out, copy):
    """A kill leaves the folder as it was after some system call, so look after each of them."""
    old, new = OLD[:60_000], b"start" + OLD[:30_000] + bytes(9000) + OLD[40_000:70_000]
    fill(top, {"file": new})
    fill(out, {"file": old})
    states = []

    def look(_frame, event, function):
        on_files = "FileIO" in repr(function) if event == "c_return" else False
        on_files |= event == "c_return" and function.__module__ == "posix"
        if on_files and (state := tree(out)) not in states[-1:]:
            states.append(state)

    threading.setprofile(look)
    try:
        await copy(top / "file", overwrite=True)
    finally:
        threading.setprofile(None)
    assert len(states) > 10
    assert {state["file"] for state in states} == {old, new}
    for state in [*states[::8], *states[-3:]]:
        shutil.rmtree(out)
        fill(out, state)
        await copy(top / "file", overwrite=True)
        assert tree(out) == {"file": new}


@pytest.mark.parametrize("victim", ["sender", "receiver"])
def test_sigkill_during_an_update_leaves_the_old_file(start, tmp_path, out, victim):
    new = OLD[:500_000] + DATA[2_000_000:]
    fill(tmp_path, {"file": new, "out/file": OLD})
    receive = "receive", "a", "--out=out", "--once", "--overwrite", "--quiet", "--listen"
    listening = start(*receive, ANY_PORT)
    address = listening.address()
    send = "send", "a=file", "--quiet", "--to", address
    sending = start(*send, "--rate=16M")
    eventually(lambda: partial_bytes(out) > 700_000)
    killed = sending if victim == "sender" else listening
    killed.kill()
    killed.wait()
    assert (out / "file").read_bytes() == OLD
    if victim == "sender":
        sending = start(*send)
    else:
        listening = start(*receive, address)
    sending.succeeds()
    listening.succeeds()
    assert os.listdir(out) == ["file"]  # noqa: PTH208
    assert (out / "file").read_bytes() == new
