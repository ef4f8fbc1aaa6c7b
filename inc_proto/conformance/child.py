"""A program under test as a child process, which is not trusted to stop."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from typing import IO

from inc_proto.errors import InputError

GRACE = 2.0  # Seconds for a program to exit by itself.
_LAST_WORDS = 200  # Bytes kept of its standard error.


class Child:
    """Threads own the pipes, since any read, write or close of one may block for ever."""

    def __init__(self, command: Sequence[str], stdio: int) -> None:
        try:
            self.process = process = subprocess.Popen(
                command, stdin=stdio, stdout=stdio, stderr=subprocess.PIPE, start_new_session=True
            )
        except OSError as error:
            raise InputError(f"cannot run {command[0]!r}: {error.strerror}") from None
        self._last_words = b""
        self._stopped = False
        self._listener = threading.Thread(target=self._listen, args=(process.stderr,), daemon=True)
        self._listener.start()

    @property
    def said(self) -> str:
        """The end of its standard error, in one line."""
        return " ".join(self._last_words.decode(errors="replace").split())

    def stop(self, grace: float) -> None:
        if self._stopped:
            return
        self._stopped = True
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(grace)
        finally:
            if sys.platform != "win32":
                with contextlib.suppress(OSError):  # A wrapper script may have left children.
                    os.killpg(self.process.pid, signal.SIGKILL)
            self.process.kill()
            self.process.wait()
        self._listener.join(GRACE)

    def _listen(self, stderr: IO[bytes]) -> None:
        with stderr:
            while chunk := os.read(stderr.fileno(), 65536):
                self._last_words = (self._last_words + chunk)[-_LAST_WORDS:]
