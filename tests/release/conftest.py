import json
from pathlib import Path

import pytest

from inc_proto import generate_keys
from tests.commands import ANY_PORT
from tests.processes import address_of, started
from tools import release


@pytest.fixture(params=release.COMMITS)
def version(request):
    """Runs a test once for each release."""
    return request.param


@pytest.fixture
def converse(sides, trees):
    """Runs both ends of peer.py through a lossy link, and gives the sender's statistics."""

    def converse(kind, sender, receiver, link="now", delay="0"):
        script = Path(__file__).with_name("peer.py")
        with started(*release.python(trees[receiver]), script, "receive", kind) as receiving:
            options = "--listen", ANY_PORT, "--channel=loss:0.2", "--delay", delay
            to = sides[link]("link", f"a={address_of(receiving)}", *options).address()
            with started(*release.python(trees[sender]), script, "send", kind, to) as sending:
                for end in (receiving, sending):
                    statistics, error = end.communicate(timeout=80)
                    assert end.returncode == 0, error
        return json.loads(statistics)

    return converse


@pytest.fixture
def group(sides, tmp_path):
    """Starts receivers a, b and so on behind a link. Gives them, and the options for `send`."""

    def group(link, receivers, *options, channel="loss:0.3", outputs=None):
        kinds = dict(zip("abcd", receivers, strict=False))
        generate_keys(kinds, tmp_path / "keys")
        listening = {}
        for name, kind in kinds.items():
            own = f"--out={(outputs or {}).get(name, name)}", f"--key=keys/{name}.key", "--quiet"
            listening[name] = sides[kind]("receive", name, "--listen", ANY_PORT, *own, *options)
        addresses = [f"{name}={each.address()}" for name, each in listening.items()]
        relay = sides[link]("link", *addresses, "--listen", ANY_PORT, "--channel", channel)
        return listening, ("--to", relay.address(), "--key=keys/sender.key", "--json")

    return group
