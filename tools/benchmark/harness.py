"""Files, child processes with their CPU time and memory, and tables."""

import compileall
import contextlib
import copy
import filecmp
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from tools import release

INC_PROTO = [sys.executable, "-m", "inc_proto"]
MB = 10**6


class Workspace:
    """Files and keys, and commands that use them. `inc_proto` starts each command."""

    def __init__(self, folder, against="0.2"):
        self.inc_proto, self.against = INC_PROTO, against
        self.folder, self.out, self.keys = folder, folder / "out", folder / "keys"
        names = [f"rx{number}" for number in range(1, 33)]
        subprocess.run(
            [*INC_PROTO, "keygen", *names, "--out", self.keys], check=True, capture_output=True
        )

    def sides(self):
        """This workspace twice, by label: with the commands of a release, and of this tree."""
        if obstacle := release.obstacle():
            raise SystemExit(f"comparing with release {self.against} {obstacle}")
        tree = self.folder / "release"
        if not tree.exists():
            release.extract(self.against, tree)
            compileall.compile_dir(release.ROOT / "inc_proto", quiet=1)  # As the release is.
        old = copy.copy(self)
        old.inc_proto = [*release.python(tree), "-m", "inc_proto"]
        return {self.against: old, "now": self}

    def file(self, label, size):
        path = self.folder / f"{label}-{size}"
        if not path.exists():
            with path.open("wb") as file:
                for start in range(0, size, MB):
                    file.write(os.urandom(min(MB, size - start)))
        return path

    def clear(self, names):
        shutil.rmtree(self.out, ignore_errors=True)
        for name in names:
            (self.out / name).mkdir(parents=True)

    def verify(self, paths):
        for name, path in paths.items():
            for original in filter(Path.is_file, [path, *path.rglob("*")]):
                received = self.out / name / original.relative_to(path.parent)
                if not filecmp.cmp(original, received, shallow=False):
                    raise SystemExit(f"{received} is not an exact copy")

    def receive(self, name, listen):
        options = ["--listen", listen, "--out", self.out / name, "--key", self.keys / f"{name}.key"]
        return [*self.inc_proto, "receive", name, *options, "--once", "--quiet"]

    def send(self, paths, to, *options):
        assignments = [f"{name}={path}" for name, path in paths.items()]
        usual = ["--to", to, "--key", self.keys / "sender.key", "--quiet", "--json"]
        return [*self.inc_proto, "send", *assignments, *usual, *options]


class Process:
    """After it has ended: `cpu` in seconds and `memory` in bytes."""

    def __init__(self, command):
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        self._child = subprocess.Popen(
            list(map(str, command)), stdout=self._output, stderr=subprocess.PIPE, text=True
        )
        self.pid = self._child.pid
        self.cpu = self.memory = None

    def address(self):
        return self._child.stderr.readline().split()[-1]

    def ended(self):
        if self.cpu is None:
            pid, status, usage = os.wait4(self.pid, os.WNOHANG)
            if pid:
                self._child.returncode = status
                self.cpu, self.memory = usage.ru_utime + usage.ru_stime, 1024 * usage.ru_maxrss
        return self.cpu is not None

    def wait(self):
        if not wait_until(self.ended, 600) or self._child.returncode:
            self.stop()
            raise SystemExit(f"{' '.join(self._child.args)} failed: {self._child.stderr.read()}")
        return self

    def stop(self):
        for number in (15, 9):
            if not self.ended():
                os.kill(self.pid, number)
                wait_until(self.ended, 3)
        return self

    def output(self):
        self._output.seek(0)
        return self._output.read()

    def report(self):
        return json.loads(self.output())


@contextlib.contextmanager
def processes():
    """Gives a function that starts a command. None outlives the block."""
    with contextlib.ExitStack() as stack:

        def start(*command):
            process = Process(command)
            stack.callback(process.stop)
            return process

        yield start


def run(*command):
    with processes() as start:
        return start(*command).wait()


def wait_until(condition, seconds):
    give_up = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > give_up:
            return False
        time.sleep(0.004)
    return True


def in_turns(cases, runs):
    """Each case's results. They take turns, so that noise falls on all alike."""
    results = {name: [] for name in cases}
    for _ in range(runs):
        for name, case in cases.items():
            results[name].append(case())
    return results


def medians(cases, runs):
    """For cases that each return a dict, the median of each value."""
    return {
        name: {key: median(each[key] for each in taken) for key in taken[0]}
        for name, taken in in_turns(cases, runs).items()
    }


def heading(*columns):
    row(*columns)
    print("|" + "---|" * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
