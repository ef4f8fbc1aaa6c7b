"""The log that a receiver writes: for each session a heading, then the numbers that it heard."""

import io
import re
import threading
from collections import deque
from collections.abc import Callable
from pathlib import Path

from inc_proto.channel.text import quoted
from inc_proto.errors import InputError
from inc_proto.limits import MAX_TRACE_SLOTS

VERSION = 1
_MARK = "# inc-proto reception log"
_HEADING = re.compile(rf"^{_MARK} (\d{{1,9}})(?:, session (\w+))?.*$", re.MULTILINE)
_NUMBER = re.compile(r"\d{1,19}", re.ASCII)


class LogWriter:
    """It stops at the most slots that a log may hold, or at an error, but never fails a transfer.

    An earlier log of ours is replaced. Any other file is refused. `note` never touches the disk,
    and the other calls may be made in another thread.
    """

    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self._path, self._warn = path, warn
        self._stopped = False
        self._unwritten: deque[str] = deque()
        self._writing = threading.Lock()
        self._session = b""
        self._highest = self._slots = 0
        try:
            if path.is_file():
                with path.open("rb") as existing:
                    if existing.read(len(_MARK)) not in (b"", _MARK.encode()):
                        raise InputError(f"{path} exists and is not a reception log; name another")
            self._file = path.open("w", encoding="ascii")
        except OSError as error:
            raise InputError(f"cannot write the log {path}: {error.strerror}") from None

    def note(self, session: bytes, first: int, count: int) -> None:
        """So many consecutive transmissions were heard."""
        if self._stopped:
            return
        text = "\n".join(map(str, range(first, first + count))) + "\n"
        if session != self._session:
            self._session, self._highest = session, first - 1
            text = f"{_MARK} {VERSION}, session {session.hex()}\n{text}"
        highest = max(self._highest, first + count - 1)
        self._slots += highest - self._highest
        self._highest = highest
        if self._slots > MAX_TRACE_SLOTS:
            self._stop(f"it is full, at {MAX_TRACE_SLOTS:,} slots")
            return
        self._unwritten.append(text)

    def flush(self) -> None:
        with self._writing:
            try:
                while self._unwritten:
                    self._file.write(self._unwritten.popleft())
                    if not self._unwritten:
                        self._file.flush()
            except OSError as error:
                self._stop(error.strerror)
                self._unwritten.clear()

    def close(self) -> None:
        self.flush()
        with self._writing:
            try:
                self._file.close()
            except OSError as error:
                self._stop(error.strerror)
            self._stopped = True
            self._unwritten.clear()

    def _stop(self, reason: str | None) -> None:
        if not self._stopped:
            self._stopped = True
            self._warn(f"the log {self._path} ends here: {reason}")


def is_own(text: str) -> bool:
    return text.startswith(_MARK)


def read_sessions(text: str) -> dict[str, list[int]]:
    """The numbers heard in each session. A last line without its end is still being written."""
    sessions: dict[str, list[int]] = {}
    numbers: list[int] = []
    for line, found in enumerate(io.StringIO(text[: text.rfind("\n") + 1]), 1):
        content, heading = found.strip(), _HEADING.match(found)
        if line > 2 * MAX_TRACE_SLOTS:
            raise InputError(f"line {line}: a log may hold at most {MAX_TRACE_SLOTS:,} slots")
        if heading and int(heading[1]) != VERSION:
            raise InputError(f"version {heading[1]} is not supported; this program reads {VERSION}")
        if heading:
            numbers = sessions.setdefault(heading[2] or "", [])
        elif _NUMBER.fullmatch(content):
            numbers.append(int(content))
        elif content and not content.startswith("#"):
            raise InputError(f"line {line}: expected a sequence number, not {quoted(content)}")
    return {session: numbers for session, numbers in sessions.items() if numbers}
