import os
import subprocess
import time
from random import Random

import pytest

from tests.processes import INC_PROTO

ANY_PORT = "127.0.0.1:0"


class Command(subprocess.Popen):
    def address(self):
        line = self.stderr.readline().decode()
        assert "is listening on" in line, line
        return line.split()[-1]

    def result(self, stdin=None):
        out, error = self.communicate(stdin, timeout=100)
        assert b"Traceback" not in error, error.decode()
        return self.returncode, out, error.decode()

    def succeeds(self):
        status, out, error = self.result()
        assert status == 0, error
        return out

    def fails(self, status, *words):
        """It must end in one line that holds these words."""
        actual, _, error = self.result()
        assert actual == status, error
        (line,) = error.splitlines()
        assert all(word in line for word in words), line


@pytest.fixture
def start(tmp_path):
    """Starts an inc-proto command in the test's folder. None outlives the test."""
    started = []

    def start(*arguments, prefix=(), **options):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [*prefix, *INC_PROTO, *map(str, arguments)]
        started.append(Command(command, cwd=tmp_path, bufsize=0, **pipes | options))
        return started[-1]

    yield start
    for command in started:
        with command:
            command.kill()


@pytest.fixture
def make(tmp_path):
    def make(name, size):
        (tmp_path / name).write_bytes(Random(name).randbytes(size))
        return tmp_path / name

    return make


def eventually(condition):
    for _ in range(12_000):
        if condition():
            return
        time.sleep(0.005)
    pytest.fail("the condition never held")


def partial_bytes(folder):
    return sum(
        entry.stat().st_size for entry in os.scandir(folder) if entry.name.endswith("inc-part")
    )
