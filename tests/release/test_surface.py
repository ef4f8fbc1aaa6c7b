"""Programs written against a release keep working: its calls, flags and JSON."""

import functools
import json
import re
import subprocess
from pathlib import Path

import pytest

from tests.commands import ANY_PORT
from tests.release.promises import BY_PATH, EXTENDED, fields, without_additions
from tools import release

# These come from `open` and `accept`: their constructors were never for programs.
NOT_CONSTRUCTED = {"SendStream", "ReceiveStream", "DatagramSender", "DatagramReceiver"}
MANUAL = "api", "research", "commands", "files", "live"


@functools.cache
def surface(tree, version):
    script = Path(__file__).with_name("surface.py")
    return json.loads(subprocess.check_output([*release.python(tree), script, *BY_PATH[version]]))


@pytest.fixture
def surfaces(trees, version):
    return [surface(trees[side], version) for side in (version, "now")]


def test_every_name_and_documented_member_takes_the_same_arguments(surfaces, trees, version):
    old, new = (surface["calls"] for surface in surfaces)
    pages = (page for page in (trees[version] / "docs").glob("*.md") if page.stem in MANUAL)
    manual = "".join(page.read_text() for page in pages)
    promised = [name for name in old if re.search(rf"[`. ]{name.split('.')[-1]}[`(]", manual)]
    promised += [name for name in old if "." not in name]
    assert {"Sender.open", "Key.for_receiver", *BY_PATH[version]} < set(promised)
    assert not set(promised) - set(new)
    for name in promised:
        if (before := old[name]) and name not in NOT_CONSTRUCTED:
            now = new[name]
            assert now["positional"][: len(before["positional"])] == before["positional"], name
            assert set(now["named"]) >= set(before["named"]), name
            assert set(now["required"]) <= set(before["required"]), name
            assert now["awaited"] == before["awaited"], name


def test_every_error_is_caught_as_before(surfaces):
    old, new = (surface["bases"] for surface in surfaces)
    assert "ValueError" in old["InputError"]
    # The releases disagree on the class. The error that a call first raises is still both.
    new = new | {"PeerTimeoutError": [*new["PeerTimeoutError"], "TimeoutError", "OSError"]}
    for name, bases in old.items():
        assert set(new[name]) >= set(bases), name


def test_every_flag_remains_and_no_new_one_is_required(surfaces, version):
    old, new = (surface["flags"] for surface in surfaces)
    assert "--rate" in old["send"]
    assert version not in EXTENDED or "--route" in old["tunnel spoke"]
    for command, flags in old.items():
        for flag, before in flags.items():
            now = new[command][flag]
            assert now["takes_value"] == before["takes_value"], (command, flag)
            assert not now["choices"] or set(now["choices"]) >= set(before["choices"]), flag
        for flag, now in new[command].items():
            assert not now["required"] or flags[flag]["required"], (command, flag)


def assert_same_fields(sides, versions, line):
    running = {
        side: sides[side](*line.format(side=side).split(), "--json") for side in (*versions, "now")
    }
    found = {side: fields(json.loads(each.succeeds())) for side, each in running.items()}
    for version in versions:
        assert len(found[version]) > 2
        assert not found[version] - found["now"], version


@pytest.fixture
def uncompiled(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")  # Compiling would take longer than running.


@pytest.mark.parametrize(
    "line",
    [
        "keygen a --out={side}",
        "demo --size=100k --quiet --channel=loss:0.3",  # It holds those of `send` and `link`.
        "capacity --channel=rate-adaptation",
        "capacity --channel=loss:0.5 --receivers=3",
        "simulate --channel=two-state --rate=0.5 --slots=300 --trials=2",
    ],
)
def test_json_fields(sides, uncompiled, line):
    assert_same_fields(sides, release.COMMITS, line)


@pytest.mark.parametrize(
    "line",
    [
        "demo --same --size=100k --quiet",
        "demo --live --seconds=0.5 --delay=5ms --quiet",
        "simulate --channel=two-state --rate=0.4,0.5 --slots=300 --trials=2 --jobs=1",
    ],
)
def test_json_fields_of_what_came_after_the_first_release(sides, uncompiled, line):
    assert_same_fields(sides, EXTENDED, line)


def test_json_fields_of_receive(sides, make):
    make("file", 1000)
    found = {}
    for side, start in sides.items():
        options = f"--out={side}", "--once", "--quiet", "--json"
        listening = start("receive", "a", "--listen", ANY_PORT, *options)
        start("send", "a=file", "--to", listening.address()).succeeds()
        found[side] = fields(json.loads(listening.succeeds()))
    assert found["now"] == set().union(*found.values())


def test_conformance_gives_the_same_report(sides):
    running = {side: start("conformance", "--json") for side, start in sides.items()}
    reports = {side: json.loads(each.succeeds()) for side, each in running.items()}
    assert reports["0.1"]["passed"] == 422
    for version in release.COMMITS:
        assert without_additions(reports["now"], reports[version]) == reports[version]
