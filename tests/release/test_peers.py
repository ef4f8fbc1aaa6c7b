"""Senders, links and receivers of every release and of this tree, with what all of them have."""

import json
import sys

import pytest

from tests.commands import ANY_PORT
from tests.processes import address_of, started
from tests.release.promises import either_role
from tools.release import COMMITS

EVERY = [*COMMITS, "now"]
in_either_role = pytest.mark.parametrize(("sender", "receiver"), either_role(COMMITS))


def test_each_side_really_runs_its_own_tree(sides, trees):
    for side, tree in trees.items():
        verbose = {"env": {"PYTHONVERBOSE": "1"}}
        assert str(tree / "inc_proto") in sides[side]("--version", **verbose).result()[2]


@pytest.mark.parametrize(
    ("sender", "link", "receivers"),
    [
        *((old, old, ["now", "now"]) for old in COMMITS),
        *(("now", "now", [old, old]) for old in COMMITS),
        *(("now", old, ["now", "now"]) for old in COMMITS),
        *((old, "now", [old, old]) for old in COMMITS),
        *((sender, "now", EVERY) for sender in EVERY),
    ],
    ids=lambda value: value if isinstance(value, str) else "+".join(value),
)
def test_a_coded_group(sides, group, make, tmp_path, sender, link, receivers):
    pair = len(receivers) == 2
    listening, options = group(
        link, receivers, "--once", channel="two-state" if pair else "loss:0.3"
    )
    for name in listening:
        (tmp_path / f"for-{name}/empty").mkdir(parents=True)
        make(f"for-{name}/data", 600_000)
        make(f"for-{name}/script", 100).chmod(0o755)
    sent = sides[sender]("send", *(f"{name}=for-{name}" for name in listening), *options).succeeds()

    assert json.loads(sent)["operations"]["Premixing" if pair else "Group-XOR"] > 0
    for name, each in listening.items():
        each.succeeds()
        original, copy = tmp_path / f"for-{name}", tmp_path / name / f"for-{name}"
        assert (copy / "data").read_bytes() == (original / "data").read_bytes()
        assert (copy / "script").stat().st_mode & 0o100
        assert (copy / "empty").is_dir()


@in_either_role
def test_a_pipe_to_one_receiver_with_the_senders_keys(sides, make, sender, receiver):
    data = make("data", 300_000).read_bytes()
    sides[sender]("keygen", "a", "--out=keys").succeeds()
    options = "--out=-", "--key=keys/a.key", "--quiet"
    listening = sides[receiver]("receive", "a", "--listen", ANY_PORT, *options)
    options = "--to", listening.address(), "--key=keys/sender.key", "--quiet"
    sending = sides[sender]("send", "a=data", *options)
    assert listening.succeeds() == data
    sending.succeeds()


@in_either_role
def test_a_file_that_is_refused_fails_both_ends_by_name(sides, make, tmp_path, sender, receiver):
    (tmp_path / "out").mkdir()
    make("report", 5000)
    mine = make("out/report", 5000).read_bytes()
    options = "--out=out", "--once", "--quiet"
    listening = sides[receiver]("receive", "a", "--listen", ANY_PORT, *options)
    sending = sides[sender]("send", "a=report", "--to", listening.address(), "--quiet")
    sending.fails(1, "'report'", "--overwrite")
    listening.fails(1, "'report'", "--overwrite")
    assert (tmp_path / "out/report").read_bytes() == mine


@in_either_role
@pytest.mark.parametrize("kind", ["bytes", "refused"])
def test_a_stream(converse, kind, sender, receiver):
    state = converse(kind, sender, receiver)["receivers"]["a"]["state"]
    assert state == ("failed" if kind == "refused" else "done")


def test_a_releases_minimal_receiver_takes_our_file(sides, trees, version, make, tmp_path):
    data = make("data", 300_000).read_bytes()
    program = sys.executable, trees[version] / "examples/minimal_receiver.py"
    with started(*program, "a", ANY_PORT, tmp_path / "out") as receiver:
        sides["now"]("send", "a=data", "--to", address_of(receiver), "--quiet").succeeds()
    assert (tmp_path / "out/data").read_bytes() == data
