"""Put requests to another implementation over the line protocol. It is not trusted to answer."""

import contextlib
import subprocess
import threading
from collections.abc import Sequence
from queue import Empty, SimpleQueue
from typing import IO

from inc_proto.conformance.child import GRACE, Child
from inc_proto.conformance.lines import (
    MAX_LINE,
    Answer,
    Values,
    excerpt,
    format_line,
    parse_answer,
)


class ProgramError(Exception):
    """The program hung, died or broke the line protocol."""


class Program:
    """Started at the first request, and again after each ProgramError."""

    def __init__(self, command: Sequence[str], timeout: float) -> None:
        self._command = command
        self._timeout = timeout
        self._child: _Talker | None = None
        self._asked = 0

    def ask(self, verb: str, values: Values) -> Answer:
        self._child = child = self._child or _Talker(self._command)
        self._asked += 1
        line = child.exchange(format_line(self._asked, verb, values), self._timeout)
        if line is None:
            fault = f"gave no answer in {self._timeout:g} s (does it flush its output?)"
        elif line.endswith(b"\n"):
            try:
                return parse_answer(line, self._asked)
            except ValueError as error:
                fault = f"printed {excerpt(repr(line)[1:])}: {error}"
        elif len(line) == MAX_LINE:
            fault = f"printed a line of over {MAX_LINE} bytes"
        else:
            fault = child.how_it_ended()
        self.close(grace=0)
        said = child.said
        raise ProgramError(f"the program {fault}" + (f"; it said: {said}" if said else ""))

    def close(self, grace: float = GRACE) -> None:
        if self._child:
            self._child.stop(grace)
            self._child = None


class _Talker(Child):
    def __init__(self, command: Sequence[str]) -> None:
        super().__init__(command, subprocess.PIPE)
        self._requests: SimpleQueue[bytes] = SimpleQueue()  # Each holds one line at most.
        self._answers: SimpleQueue[bytes] = SimpleQueue()
        pipes = self.process.stdin, self.process.stdout
        threading.Thread(target=self._converse, args=pipes, daemon=True).start()

    def exchange(self, request: bytes, timeout: float) -> bytes | None:
        self._requests.put(request)
        try:
            return self._answers.get(timeout=timeout)
        except Empty:
            return None

    def how_it_ended(self) -> str:
        try:
            status = self.process.wait(GRACE)
        except subprocess.TimeoutExpired:
            return "closed its input or output"
        return f"died of signal {-status}" if status < 0 else f"exited with status {status}"

    def stop(self, grace: float) -> None:
        self._requests.put(b"")
        super().stop(grace)

    def _converse(self, stdin: IO[bytes], stdout: IO[bytes]) -> None:
        with contextlib.suppress(OSError), stdout, stdin:
            while request := self._requests.get():
                with contextlib.suppress(OSError):  # What it printed before it left says more.
                    stdin.write(request)
                    stdin.flush()
                self._answers.put(stdout.readline(MAX_LINE))
