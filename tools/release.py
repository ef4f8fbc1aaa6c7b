"""The releases, taken from git history, for tests and benchmarks that compare with them."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

COMMITS = {"0.1": "2c854d1", "0.2": "a04973c"}  # Oldest first.
ROOT = Path(__file__).resolve().parents[1]


def obstacle():
    """Why the releases cannot be had here, or None."""
    for commit in COMMITS.values():
        try:
            git("cat-file", "-e", f"{commit}^{{commit}}")
        except (OSError, subprocess.CalledProcessError):
            return f"needs the git history, with commit {commit}"
    return None


def extract(version, folder):
    with tarfile.open(fileobj=io.BytesIO(git("archive", COMMITS[version]))) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # Since Python 3.11.4.
        archive.extractall(folder)
    subprocess.run(
        [sys.executable, "-m", "compileall", "-q", Path(folder, "inc_proto")], check=True
    )
    return Path(folder)


def environment(tree):
    """Put this before a command, so that its Python finds this tree's inc_proto first."""
    # Unlike -P, the variable also keeps the current folder from the children that `demo` starts.
    return ["env", f"PYTHONPATH={os.fspath(tree)}", "PYTHONSAFEPATH=1"]


def python(tree):
    """A command that runs Python with this tree's inc_proto, whatever is installed."""
    return [*environment(tree), sys.executable]


def git(*arguments):
    return subprocess.run(["git", "-C", ROOT, *arguments], check=True, capture_output=True).stdout
