"""Other inc-proto commands as child processes that cannot outlive their parent."""

import asyncio
import contextlib
import json
import os
import re
import sys
from asyncio.subprocess import PIPE, Process
from collections.abc import AsyncIterator
from typing import Any

from inc_proto.errors import TransferError

_START_TIMEOUT, _STOP_TIMEOUT = 120.0, 5.0


class Child:
    def __init__(self, label: str, process: Process) -> None:
        self.label = label
        self._process = process

    async def address(self) -> str:
        """Wait until it says where it listens."""
        assert self._process.stderr is not None
        line = (await asyncio.wait_for(self._process.stderr.readline(), _START_TIMEOUT)).decode()
        if not (match := re.search(r"is listening on (\S+)$", line)):
            raise self._failure(line)
        return match[1]

    async def report(self) -> dict[str, Any]:
        """Wait for it to exit, and return its JSON."""
        assert self._process.stdout is not None
        output = await self._process.stdout.read()
        status = await self._process.wait()
        report: dict[str, Any] = json.loads(output or "{}")
        if status:
            said = (await self._process.stderr.read()).decode() if self._process.stderr else ""
            raise self._failure(report.get("error", said))
        return report

    def stop(self) -> None:
        assert self._process.stdin is not None
        self._process.stdin.close()

    async def reap(self) -> None:
        try:
            await asyncio.wait_for(self._process.wait(), _STOP_TIMEOUT)
        except TimeoutError:
            self._process.kill()
            await self._process.wait()

    def _failure(self, said: str) -> TransferError:
        reason = said.strip().rpartition("\n")[2].removeprefix("inc-proto: ")
        return TransferError(f"{self.label} failed" + (f": {reason}" if reason else ""))


class Children:
    def __init__(self) -> None:
        self.started: list[Child] = []

    async def start(self, label: str, *arguments: str, show_stderr: bool = False) -> Child:
        command, *rest = arguments
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "inc_proto", command, "--json", "--stop-with-stdin", *rest),
            env=os.environ
            | {"INC_PROTO_KEYLOG": ""},  # Its warning would pass for their first line.
            stdin=PIPE,
            stdout=PIPE,
            stderr=None if show_stderr else PIPE,
            start_new_session=True,  # Ctrl-C then reaches only the parent, which stops the others.
        )
        self.started.append(Child(label, process))
        return self.started[-1]


@contextlib.asynccontextmanager
async def child_processes() -> AsyncIterator[Children]:
    children = Children()
    try:
        yield children
    finally:
        for child in children.started:
            child.stop()
        await asyncio.gather(*(child.reap() for child in children.started))
