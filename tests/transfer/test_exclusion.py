"""What `exclude` leaves out, however it is spelled."""

from fnmatch import fnmatchcase

import pytest
from hypothesis import given
from hypothesis import strategies as st

from inc_proto.transfer.listing.exclusion import Exclusion
from tests.commands import ANY_PORT
from tests.transfer.trees import fill, tree


@pytest.mark.parametrize(
    ("patterns", "left"),
    [
        ("*.tmp", {"a", "build", "build/x", "sub", "sub/build"}),
        (["build/"], {"a", "b.tmp", "sub", "sub/build", "sub/c.tmp"}),
        (["build", "sub/*.tmp"], {"a", "b.tmp", "sub"}),
        (["/top/*.tmp", "/sub"], {"a", "build", "build/x", "sub", "sub/build", "sub/c.tmp"}),
        (["./build", "./*.tmp"], {"a", "sub", "sub/build", "sub/c.tmp"}),
        (["sub/**", "top/**/*.tmp"], {"a", "build", "build/x", "sub"}),
    ],
)
async def test_what_is_excluded_stays_behind(top, out, copy, patterns, left):
    fill(top, dict.fromkeys(["a", "b.tmp", "build/x", "sub/build", "sub/c.tmp"], b""))
    await copy(top, exclude=patterns)
    assert set(tree(out / "top")) == left


@pytest.mark.parametrize(
    "pattern",
    [
        "app/**/*.pem",
        "app/**.pem",
        "etc/**/ssl/**/id.pem",
        "**/id.pem",
        "./etc",
        "etc//ssl/",
        "[work]/app/etc",
        "./[work]/app/etc/",
        "../home/[work]/app/etc/ssl",
        "~/[work]/app/etc",
        "HERE/home/[work]/app/**/*.pem",
        "HERE/releases/2/etc",
    ],
)
async def test_each_usual_spelling_keeps_a_secret_here(
    tmp_path, out, copy, monkeypatch, caplog, pattern
):
    fill(tmp_path / "releases/2", {"etc/ssl/id.pem": b"secret", "main": b"public"})
    (tmp_path / "home/[work]").mkdir(parents=True)
    (tmp_path / "home/[work]/app").symlink_to(tmp_path / "releases/2")
    monkeypatch.chdir(tmp_path / "home")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    await copy("[work]/app", exclude=pattern.replace("HERE", str(tmp_path)))
    assert set(tree(out).values()) == {None, b"public"}
    assert not caplog.records


async def test_a_path_in_an_excluded_folder_is_left_out_too(top, out, copy, monkeypatch):
    fill(top, {"app/etc/id.pem": b"secret", "app/main": b"public"})
    monkeypatch.chdir(top)
    await copy("app/etc/id.pem", "app/main", exclude=["app/etc", "**/app", "/tmp"])
    assert tree(out) == {"main": b"public"}


async def test_each_pattern_that_matches_nothing_is_logged(top, copy, caplog):
    fill(top, {"a.pem": b""})
    await copy(top, exclude=["*.pem", "a.*", "*.pme", top / "a.pem", ""])
    assert [(each.levelname, *each.args) for each in caplog.records] == [
        ("WARNING", "*.pme"),
        ("WARNING", ""),
    ]


def test_the_command_names_such_a_pattern_even_when_quiet(start, top):
    to = start("receive", "a", "--listen", ANY_PORT, "--out=out", "--quiet").address()
    start("send", "a=top", "--exclude=*.pme", "--quiet", "--to", to).fails(0, "'*.pme'", "nothing")


@given(
    st.lists(st.sampled_from(["a", "b", "*", "**", "**a", "a**", "[ab]", "?"]), min_size=1),
    st.lists(st.sampled_from(["a", "b", "ba"]), min_size=1, max_size=4),
    st.sampled_from(["", "/"]),
)
def test_all_that_matched_in_release_0_2_still_does(globs, parts, anchor):
    for count in range(1, min(len(globs), len(parts)) + 1):
        name = parts[:count] if anchor else parts
        if all(map(fnmatchcase, name[-count:], globs)):
            assert Exclusion([anchor + "/".join(globs[:count])]).covers("x", "/".join(name), False)
