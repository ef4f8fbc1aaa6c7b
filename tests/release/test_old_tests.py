"""Each release's own tests of the public API and the commands pass on today's code."""

import ast
import json
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.release.old_tests import EXCEPTIONS, NEEDLESS, SHARDS
from tests.release.promises import BY_PATH
from tools import release

PLUGIN = Path(__file__).with_name("old_tests_plugin.py")


def entry_point(tree):
    return tomllib.loads((tree / "pyproject.toml").read_text())["project"]["scripts"]["inc-proto"]


def functions(tree, files):
    """The syntax of each test function in these files, by its pytest id."""
    return {
        f"{path}::{node.name}": ast.dump(node)
        for path in (f"tests/{name}.py" for name in files.split())
        for node in ast.parse((tree / path).read_text()).body
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) and node.name[:5] == "test_"
    }


def all_functions(trees, version):
    return functions(trees[version], " ".join(SHARDS[version].values()))


@pytest.fixture
def run_old(trees, tmp_path_factory):
    """Runs tests in a copy of a release. Gives pytest's result, and the tests that passed."""

    def run_old(version, tests, left_out=(), package=release.ROOT / "inc_proto", extra=""):
        stage = tmp_path_factory.mktemp("old")
        shutil.copytree(trees[version], stage, dirs_exist_ok=True)
        (stage / "inc_proto").rename(stage / "released")
        (stage / "inc_proto").symlink_to(package)
        (stage / "tests/test_extra.py").write_text(extra)
        shutil.copy(PLUGIN, stage)
        main = {entry_point(trees[version]).replace(":", "."): entry_point(release.ROOT)}
        orders = {
            "package": str(release.ROOT / "inc_proto"),
            "by_path": {path: path for path in BY_PATH[version]} | main,
            "left_out": list(left_out),
            "report": str(report := stage / "passed.json"),
        }
        variables = {
            "OLD_TESTS_ORDERS": json.dumps(orders),
            # A release's tests take the releases before it from the history.
            "GIT_DIR": release.git("rev-parse", "--absolute-git-dir").decode().strip(),
        }
        options = "-p", PLUGIN.stem, "-q", "--tb=short", f"--basetemp={stage}/tmp"
        command = [*release.environment(stage), sys.executable, "-m", "pytest", *options, *tests]
        done = subprocess.run(
            command, cwd=stage, env=os.environ | variables, capture_output=True, text=True
        )
        return done, json.loads(report.read_text()) if report.exists() else []

    return run_old


@pytest.mark.timeout(900)  # Each of the release's tests has a limit of its own.
@pytest.mark.parametrize(
    ("version", "shard"), [(version, shard) for version in SHARDS for shard in SHARDS[version]]
)
def test_a_releases_own_tests(request, trees, run_old, version, shard):
    if shard in ("hosts", "lan", "tunnel"):
        request.getfixturevalue("namespaces")
    # What a later release has unchanged runs with that release.
    later = list(SHARDS)[list(SHARDS).index(version) + 1 :]
    repeated = {syntax for each in later for syntax in all_functions(trees, each).values()}
    own = functions(trees[version], SHARDS[version][shard])
    tests = [name for name, syntax in own.items() if syntax not in repeated]
    done, passed = run_old(version, tests, [*EXCEPTIONS[version], *NEEDLESS])
    print(done.stdout, done.stderr)
    assert done.returncode == 0
    assert passed


def test_each_exception_names_a_test(trees, version):
    names = {name.partition("::")[2] for name in all_functions(trees, version)}
    assert {pattern.partition("[")[0] for pattern in EXCEPTIONS[version]} <= names


def test_a_releases_tests_refuse_to_run_on_its_own_package(trees, run_old):
    done, passed = run_old("0.2", ["tests/net/test_link.py"], package=trees["0.2"] / "inc_proto")
    assert "is not today's package" in done.stdout + done.stderr
    assert done.returncode and not passed


ONE_OF_EACH_KIND = """
from inc_proto.gone.away import Key, helper
from inc_proto.wire.items import decode_item, Item
from inc_proto.wire.messages import ItemKind

def test_public(): assert Key.generate(["a"]).__module__.startswith("inc_proto.")
def test_internal(): helper()
def test_the_release_alone(): assert decode_item(Item(ItemKind.FILE, "name", 1).encode()[2:])
"""


def test_only_a_test_that_runs_todays_code_counts(run_old):
    done, passed = run_old("0.2", ["tests/test_extra.py"], extra=ONE_OF_EACH_KIND)
    assert passed == ["tests/test_extra.py::test_public"]
    assert "1 failed, 1 passed, 1 skipped" in done.stdout
    assert "it passed without running today's code" in done.stdout
