"""Bytes that a receiver has under another name are not sent."""

import os
from random import Random

import pytest

from inc_proto.wire.file_records import RecordParser, Tag, record
from tests.transfer.trees import DATA, fill, tree
from tools.fuzz.files import upload

OLD = DATA[:1_000_000]
NEW = OLD[:500_000] + b"new!" + OLD[500_003:]


@pytest.mark.parametrize(
    ("old", "new", "stays"),
    [
        ("fw-1.0.img", "fw-1.1.img", False),
        ("fw-1.0.img", "fw-1.1-rc2.img", True),
        ("in/image", "out/deep/image", False),
        ("draft.pdf", "report.pdf", False),
    ],
)
async def test_a_new_version_under_a_new_name(top, out, copy, transfer, old, new, stays):
    others = {"a.img": DATA[-900_000:], "fx.pdf": DATA[-800_000:]}
    fill(out / "top", others | {old: OLD})
    fill(top, others | {new: NEW} | ({old: OLD} if stays else {}))
    await copy(top, overwrite=True)
    assert tree(top).items() <= tree(out / "top").items()
    assert (out / "top" / old).read_bytes() == OLD
    assert transfer.cost < 15_000


@pytest.mark.parametrize("inside", ["", "/image"])
async def test_a_path_whose_name_differs_in_its_digits(top, out, copy, transfer, inside):
    fill(out, {f"fw-1.9{inside}": OLD})
    fill(top, {f"fw-1.10{inside}": NEW})
    await copy(top / "fw-1.10", overwrite=True)
    assert (out / f"fw-1.10{inside}").read_bytes() == NEW
    assert transfer.cost < 15_000


async def test_small_files_that_were_moved_and_renamed(top, out, copy, transfer):
    fill(top, {f"old/{n}": DATA[n : n + 3000 + n] for n in range(50)})
    await copy(top, compress=False)
    (top / "old").rename(top / "new")
    (top / "new/7").rename(top / "seven")
    received = await copy(top, overwrite=True, compress=False)
    assert tree(top).items() <= tree(out / "top").items()
    assert received.transferred == 0


async def test_files_that_take_each_others_names(top, out, copy):
    names = [f"log.{n}" for n in range(4)]
    for n, name in enumerate(names):
        fill(top, {name: DATA[n * 50_000 :][:50_000]})
        os.utime(top / name, (n, n))
    await copy(top)
    for old, new in zip([*names, "spare"], ["spare", *names], strict=True):
        (top / old).rename(top / new)
    assert (await copy(top, overwrite=True)).transferred == 0
    assert tree(out / "top") == tree(top)


async def test_a_wrong_guess_costs_next_to_nothing(top, out, copy, transfer):
    def photographs(numbers):
        return {f"img-{n}.jpg": Random(n).randbytes(100_000) for n in numbers}

    fill(top, photographs(range(10, 20)))
    fill(out / "top", photographs(range(10)))
    fill(out / "plain/top", photographs(range(10)))
    await copy(top, into=out / "plain")
    plain = transfer.cost
    await copy(top, overwrite=True)
    assert tree(out / "top") == photographs(range(20))
    assert transfer.cost < plain + 1500


async def test_a_file_of_the_same_size_and_time_is_not_trusted(top, out, copy):
    fill(top, {"new": OLD})
    fill(out / "top", {"old": OLD[::-1]})
    for path in (top / "new", out / "top/old"):
        os.utime(path, (5, 5))
    await copy(top, overwrite=True)
    assert tree(out / "top") == {"new": OLD, "old": OLD[::-1]}


@pytest.mark.parametrize("overwrite", [False, True])
async def test_only_what_could_be_replaced_is_searched_under_other_names(top, out, copy, overwrite):
    fill(top, {"image": OLD})
    fill(out, {"beside/image": OLD, "image": OLD} | ({} if overwrite else {"top/old/image": OLD}))
    (out / "top").mkdir(exist_ok=True)
    (out / "top/link").symlink_to("../beside")
    assert (await copy(top, overwrite=overwrite)).transferred == len(OLD)


@pytest.mark.parametrize("length", [0, 33, 32 + 8 * 33])
def test_impossible_samples_end_the_transfer(length):
    answer = record(Tag.HAVE_OTHER, 1, 0, bytes(length)) + record(Tag.READY)
    assert Tag.DATA not in [each.tag for each in RecordParser(compact=True).feed(upload(answer))]
