"""Each release's examples, and the Python in its manual, run on today's package."""

import re
import shutil
import subprocess

import pytest

from tests.conftest import skip_for
from tools import release

# What each prints.
EXAMPLES = {
    "streams.py": "18.2\nthe station has it all\nthe buoy never came\n",
    "send_files.py": "alice has an exact copy of map.bin\nbob has an exact copy of song.bin",
    "video_feed.py": "50 frames, 0 decoding errors\n0 datagrams late, 0 dropped\n",
}
# These import nothing of the package. They are peers, in test_peers.py and test_extensions.py.
PEERS = {"minimal_receiver.py", "extended_receiver.py"}
# The releases' own tests of the research commands run these, in test_old_tests.py.
RESEARCH = {"own_network.py", "own_operations.py", "own_scheduler.py"}


@pytest.fixture
def output(tmp_path):
    def output(program):
        command = [*release.python(release.ROOT), "-c", program]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=150)
        assert (done.returncode, done.stderr) == (0, ""), program
        return done.stdout

    return output


def test_no_example_is_left_out(trees, version):
    names = {path.name for path in (trees[version] / "examples").glob("*.py")}
    assert names <= {*EXAMPLES, *PEERS, *RESEARCH}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example(trees, output, name):
    skip_for("needs ffmpeg" if "video" in name and not shutil.which("ffmpeg") else None)
    paths = [trees[version] / "examples" / name for version in release.COMMITS]
    programs = {path.read_text() for path in paths if path.exists()}
    assert programs
    for program in programs:
        assert EXAMPLES[name] in output(program)


def test_the_python_in_the_manuals(trees, output):
    pages = [page for version in release.COMMITS for page in trees[version].glob("**/*.md")]
    blocks = (re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) for page in pages)
    programs = sorted({block for found in blocks for block in found if "inc_proto" in block})
    assert len(programs) >= 10
    for program in programs:
        printed = output(program).splitlines()
        assert len(printed) >= program.count("print("), program
        if promised := re.findall(r"print\(.*  # (.*)", program):
            assert set(printed) == set(promised), program
