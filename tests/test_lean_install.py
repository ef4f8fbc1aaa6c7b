"""The lean install of docs/install.md, put together from the libraries that are installed here."""

import re
from importlib.metadata import distribution

import pytest
from packaging.requirements import Requirement

from tests.commands import ANY_PORT
from tests.processes import ROOT

LIBRARIES = re.search(r"--no-compile (\w.*)", (ROOT / "docs/install.md").read_text())[1].split()


def files_of(name):
    """Those of a distribution, and of all that it requires."""
    installed = distribution(name)
    files = {file for file in installed.files if file.suffix != ".pyc" and file.parts[0] != ".."}
    for requirement in map(Requirement, installed.requires or ()):
        if not requirement.marker or requirement.marker.evaluate({"extra": ""}):
            files |= files_of(requirement.name)
    return files


@pytest.fixture(scope="module")
def files():
    return set().union(*map(files_of, LIBRARIES))


@pytest.fixture
def lean(files, start, tmp_path):
    """`start`, in a Python that finds nothing else."""
    site = tmp_path / "site"
    site.mkdir()
    (site / "inc_proto").symlink_to(ROOT / "inc_proto")
    for top, file in {file.parts[0]: file for file in files}.items():
        (site / top).symlink_to(file.locate().parents[len(file.parts) - 1] / top)
    without_site = ["sh", "-c", 'exec "$0" -S "$@"']
    return lambda *words: start(*words, prefix=["env", f"PYTHONPATH={site}", *without_site])


def test_it_takes_under_120_mb(files):
    ours = (path for path in (ROOT / "inc_proto").rglob("*") if path.suffix != ".pyc")
    paths = [*ours, *(file.locate() for file in files)]
    assert 50e6 < sum(path.stat().st_size for path in paths) < 120e6


@pytest.mark.parametrize(
    ("options", "transport"),
    [(["--field=256"], "auto"), (["--scheme=pairs"], "portable")],
    indirect=["transport"],
)
def test_three_receivers_get_their_files(lean, make, tmp_path, options, transport):
    data = {name: make(f"for-{name}", 300_000).read_bytes() for name in "abc"}
    lean("keygen", *data, "--out=keys").succeeds()
    listening = {
        name: lean("receive", name, "--listen", ANY_PORT, "--out", name, f"--key=keys/{name}.key")
        for name in data
    }
    addresses = [f"{name}={each.address()}" for name, each in listening.items()]
    link = lean("link", *addresses, "--listen", ANY_PORT, "--channel=loss:0.3")
    paths = [f"{name}=for-{name}" for name in data]
    lean("send", *paths, "--to", link.address(), "--key=keys/sender.key", *options).succeeds()
    assert {name: (tmp_path / name / f"for-{name}").read_bytes() for name in data} == data


@pytest.mark.parametrize(
    "line",
    [
        "capacity --channel=two-state",
        "simulate --channel=two-state --rate=0.5",
        "reproduce --out=results --quick",
        "demo --size=1k --quiet",
        "demo --size=1k",  # Before it says that it is sending.
    ],
)
def test_a_command_that_lacks_a_library_names_it(lean, line):
    status, _, error = lean(*line.split()).result()
    assert status == 2
    assert re.fullmatch(
        r"inc-proto: this needs (scipy|numba|matplotlib); run: pip install \1\n", error
    )
