import asyncio
import functools
import os

import pytest
from hypothesis import HealthCheck, settings

from tools import lan, release

pytest_plugins = ["tests.commands"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(params=["auto", "portable"])
def transport(request, monkeypatch):
    """Runs a test once on each transport, child processes included."""
    monkeypatch.setenv("INC_PROTO_TRANSPORT", request.param)


@pytest.fixture
async def virtual_time(monkeypatch):
    """The loop's clock jumps to its next timer whenever no socket is ready.

    Loopback delivers as it sends, so real sockets then take no real waiting.
    """
    loop = asyncio.get_running_loop()
    now, select = [loop.time()], loop._selector.select

    def select_or_jump(timeout):
        ready = select(None if timeout is None else 0)
        now[0] += max(0 if ready else timeout or 0, 2e-5)
        return ready

    monkeypatch.setattr(loop, "time", lambda: now[0])
    monkeypatch.setattr(loop._selector, "select", select_or_jump)


def skip_for(obstacle):
    """Skip a test that this host cannot run; where all must run, fail it."""
    if obstacle:
        (pytest.fail if os.environ.get("INC_PROTO_FULL_TESTS") == "1" else pytest.skip)(obstacle)


@pytest.fixture
def namespaces():
    skip_for(lan.obstacle())


@pytest.fixture(scope="session")
def trees(tmp_path_factory):
    """The source tree of each release by its version, and this one as "now"."""
    skip_for(release.obstacle())
    found = {v: release.extract(v, tmp_path_factory.mktemp("release")) for v in release.COMMITS}
    return found | {"now": release.ROOT}


@pytest.fixture
def sides(start, trees):
    """`start`, for the commands of each of `trees`."""
    return {
        side: functools.partial(start, prefix=release.environment(tree))
        for side, tree in trees.items()
    }


@pytest.fixture(scope="session")
def release_tree(trees):
    """That of release 0.1, which has no extension."""
    return trees["0.1"]


@pytest.fixture
def start_old(sides):
    """As `start`, for a command of release 0.1."""
    return sides["0.1"]
