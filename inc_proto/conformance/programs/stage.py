"""What one case runs on: a folder, keys, a loopback socket, and the program under test."""

import json
import re
import secrets
import select
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from inc_proto.conformance.child import Child
from inc_proto.conformance.mismatch import MismatchError
from inc_proto.errors import NetworkError
from inc_proto.wire.keys import Key

NAMES = ("a", "b", "c")
PLACEHOLDER = re.compile(r"\{(address|key|out|feed|a|b|c)\}")
LOOPBACK = "127.0.0.1"
_PORTS = range(10_000, 32_768)
_TICK = 0.005  # Seconds of quiet after which a player takes its turn.

Address = tuple[str, int]


class NotOfferedError(Exception):
    """The program does not do what the case is about, and need not."""


def feed_url(address: Address) -> str:
    return "udp://{}:{}".format(*address)


def placeholders(command: Sequence[str]) -> set[str]:
    return {name for argument in command for name in PLACEHOLDER.findall(argument)}


class Stage(ExitStack):
    def __init__(self, command: Sequence[str], timeout: float) -> None:
        super().__init__()
        self.command, self.timeout = command, timeout
        self.key = Key.generate(NAMES) if "key" in placeholders(command) else Key.public(NAMES)
        self.folder = Path(self.enter_context(TemporaryDirectory(prefix="inc-proto-")))
        self.socket = self.new_socket()
        self._child: Child | None = None
        self.callback(self.stop)

    def new_socket(self) -> socket.socket:
        made = self.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        with suppress(OSError):
            made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 21)
        made.bind((LOOPBACK, 0))
        return made

    def free_address(self) -> Address:
        """Below the ports that systems hand out, so that it stays free while the program starts."""
        for _ in range(100):
            address = LOOPBACK, secrets.choice(_PORTS)
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe, suppress(OSError):
                probe.bind(address)
                return address
        raise NetworkError("found no free UDP port on loopback")

    def launch(
        self, address: Address, names: Sequence[str], paths: Mapping[str, Path | str]
    ) -> None:
        """Start the program afresh. An argument whose placeholder has no value is left out."""
        self.stop()
        key_file = self.folder / "key"
        key_file.touch(0o600)
        own = {name: self.key.secret(name).hex() for name in names}
        content = {"format": "inc-proto key", "version": 1, "group": self.key.group.hex()}
        key_file.write_text(json.dumps(content | {"receivers": own}))
        values = {"address": "{}:{}".format(*address), "key": key_file, **paths}
        command = [
            PLACEHOLDER.sub(lambda match: str(values[match[1]]), argument)
            for argument in self.command
            if placeholders([argument]) <= values.keys()
        ]
        self._child = Child(command, subprocess.DEVNULL)

    def stop(self) -> None:
        if self._child:
            self._child.stop(grace=0)

    @property
    def status(self) -> int | None:
        """The program's exit status, once it has one."""
        return self._child.process.poll() if self._child else None

    @property
    def last_words(self) -> str:
        return self._child.said if self._child else ""

    def listen(self) -> tuple[bytes, Address] | None:
        if select.select([self.socket], [], [], _TICK)[0]:
            with suppress(ConnectionError):  # How Windows reports a port that is not yet open.
                return self.socket.recvfrom(65536)
        return None

    def patience(self, task: str, progress: Callable[[], object] = tuple) -> Iterator[None]:
        """Turns of a loop, until the program has exited or made no progress for the timeout."""
        reached, deadline = progress(), time.monotonic() + self.timeout
        while True:
            status = self.status
            drained = not select.select([self.socket], [], [], 0)[0]
            yield
            if progress() != reached:
                reached, deadline = progress(), time.monotonic() + self.timeout
            if status is not None and drained:
                raise MismatchError(f"it exited with status {status}, and did not {task}")
            if time.monotonic() > deadline:
                raise MismatchError(f"it did not {task} in {self.timeout:g} s")
