import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import skip_for

EXAMPLES = Path(__file__).parents[2] / "examples"


def output_of(name):
    done = subprocess.run([sys.executable, EXAMPLES / name], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


def test_send_files():
    assert output_of("send_files.py")[:2] == [
        "alice has an exact copy of map.bin",
        "bob has an exact copy of song.bin",
    ]


def test_streams():
    readings = [f"temperature {reading}" for reading in (17.5, 17.9, 18.2)]
    assert output_of("streams.py") == [*readings, "the station has it all", "the buoy never came"]


def test_video_feed():
    skip_for(None if shutil.which("ffmpeg") else "needs ffmpeg")
    assert output_of("video_feed.py") == [
        "50 frames, 0 decoding errors",
        "0 datagrams late, 0 dropped",
    ]


def test_a_medium_of_ones_own_gives_the_papers_gains():
    rates = [float(line.split()[3]) for line in output_of("own_medium.py")]
    # The capacities of routing, inc5 and inc7: with one mode they are the paper's.
    assert rates[:3] == pytest.approx([0.75, 0.875, 1], rel=0.05)
    assert rates[5] > 1.1 * rates[4] > 1.2 * rates[3] > 1.4 * rates[0]
    assert len((EXAMPLES / "own_medium.py").read_text().splitlines()) < 60
