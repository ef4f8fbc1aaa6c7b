"""A pytest plugin under which a release's tests run on today's package, whatever its layout.

The release's tree holds today's package as `inc_proto`, and its own as `released`. When its tests
import from a module inside the package, each name comes from one of three places:

- a public name comes from today's package;
- a constant or a wire definition, which tests make their input with, comes from the release;
- anything else is an `Internal`, and a test that uses it is left out.
"""

import builtins
import fnmatch
import importlib
import json
import os
import pkgutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

import inc_proto

ORDERS = json.loads(os.environ["OLD_TESTS_ORDERS"])
TODAY = ORDERS["package"]
# Tests silence this with a patch. They do not depend on it.
HARMLESS = "inc_proto.cli.running._tune_memory"

usual_import, usual_setattr = builtins.__import__, pytest.MonkeyPatch.setattr
passed = []
running = SimpleNamespace(test=None, reached_today=False)


class Internal:
    def __init__(self, name):
        self.__dict__["_name"] = name

    def __call__(self, *_, **__):
        return self._use()

    def __getattr__(self, member):
        if member.startswith(("_", "pytest")):  # Pytest looks at all that a module holds.
            raise AttributeError(member)
        return self._use()

    def __iter__(self):
        return iter([self._use()])

    def _use(self):
        if running.test:
            pytest.skip(f"uses {self._name}")
        return self  # A module may make parameters of it.


def from_release(module, names):
    return usual_import(module.replace("inc_proto", "released", 1), fromlist=names)


def parse_channel(data, kind):
    """Most tests of stored channels use this shortcut for a file, so give it in public terms."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, f"channel.{kind}")).write_bytes(data)
        return inc_proto.load_channel(path)


def provide(module, name):
    if name == "parse_channel":
        return parse_channel
    if name in importlib.import_module("released").__all__:
        return getattr(inc_proto, name)
    if home := ORDERS["by_path"].get(f"{module}.{name}"):
        return pkgutil.resolve_name(home)
    if name.isupper() or module.startswith("inc_proto.wire"):
        return getattr(from_release(module, [name]), name)
    return Internal(f"{module}.{name}")


def importing(name, globals=None, locals=None, fromlist=(), level=0):
    importer = (globals or {}).get("__name__", "").partition(".")[0]
    if importer == "released" and name.partition(".")[0] == "inc_proto":
        return from_release(name, fromlist)
    if importer in ("tests", "tools") and name.startswith("inc_proto.") and fromlist:
        return SimpleNamespace(**{each: provide(name, each) for each in fromlist})
    if importer == "tests" and name.startswith("tools.fuzz"):  # They are built on internals.
        return SimpleNamespace(**{each: Internal(f"{name}.{each}") for each in fromlist})
    return usual_import(name, globals, locals, fromlist, level)


def patching(self, target, *arguments, **options):
    if isinstance(target, Internal):
        target()
    elif not isinstance(target, str) or not target.startswith("inc_proto."):
        usual_setattr(self, target, *arguments, **options)
    elif target != HARMLESS:
        Internal(target)()


def watch_calls(frame, *_):
    """Notes the first call into today's package, or of a child process, and then costs nothing."""
    module = frame.f_globals.get("__name__", "").partition(".")[0]
    if module in ("inc_proto", "subprocess"):
        running.reached_today = True
        sys.settrace(None)


def pytest_configure():
    where = "import inc_proto; print(inc_proto.__file__)"
    in_a_child = subprocess.check_output([sys.executable, "-c", where], text=True).strip()
    for found in (inc_proto.__file__, in_a_child):
        assert Path(found).resolve().parent == Path(TODAY), f"{found} is not today's package"
    builtins.__import__, pytest.MonkeyPatch.setattr = importing, patching


def pytest_collection_modifyitems(items):
    for pattern in ORDERS["left_out"]:
        # Brackets are part of a test's name, not of the pattern.
        glob = pattern.replace("[", "[[]")
        items[:] = [item for item in items if not fnmatch.fnmatchcase(item.name, glob)]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    running.test, running.reached_today = item.nodeid, False
    sys.settrace(watch_calls)
    return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        yield
    finally:
        sys.settrace(None)
    assert running.reached_today, "it passed without running today's code"
    passed.append(item.nodeid)


def pytest_sessionfinish():
    Path(ORDERS["report"]).write_text(json.dumps(passed))
