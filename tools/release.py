"""Release 0.1, taken from git history, for tests and benchmarks that compare with it."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

COMMIT = "2c854d1"
ROOT = Path(__file__).resolve().parents[1]


def obstacle():
    """Why the release cannot be had here, or None."""
    try:
        _git("cat-file", "-e", f"{COMMIT}^{{commit}}")
    except (OSError, subprocess.CalledProcessError):
        return f"needs the git history, with commit {COMMIT}"
    return None


def extract(folder):
    with tarfile.open(fileobj=io.BytesIO(_git("archive", COMMIT))) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # Since Python 3.11.4.
        archive.extractall(folder)
    subprocess.run(
        [sys.executable, "-m", "compileall", "-q", Path(folder, "inc_proto")], check=True
    )
    return Path(folder)


def python(tree):
    """A command that runs Python with this tree's inc_proto, whatever is installed."""
    # Unlike -P, the variable also keeps the current folder from the children that `demo` starts.
    return ["env", f"PYTHONPATH={os.fspath(tree)}", "PYTHONSAFEPATH=1", sys.executable]


def _git(*arguments):
    return subprocess.run(["git", "-C", ROOT, *arguments], check=True, capture_output=True).stdout
