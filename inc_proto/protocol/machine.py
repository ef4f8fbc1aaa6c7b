"""What the sender, the receiver and the link have in common, so that one driver serves all."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

NEVER = float("inf")

Address = Any  # Whatever the medium uses; the machines only compare and return it.


class Batch(NamedTuple):
    """Frames to send, in order."""

    frames: list[bytes]
    to: Address = None  # None for every receiver.
    modes: Sequence[int] = ()  # One for each frame, on a medium that has told its states.


class Machine(Protocol):
    def receive(self, frames: list[bytes], source: Address, now: float) -> bool | None:
        """Take frames from one source. Junk is counted and dropped, never raised.

        True if nothing that came needs a `poll` before the deadline.
        """

    def poll(self, now: float) -> list[Batch]:
        """What to send now. Call it after `receive`, after any other change, and when due."""

    def deadline(self) -> float:
        """When `poll` is next due if nothing arrives."""


class Backoff:
    """A timer for repeating a frame, each time a little later."""

    def __init__(self) -> None:
        self.due = NEVER
        self._interval = self._longest = 0.0

    def start(self, due: float, interval: float, longest: float) -> None:
        self.due, self._interval, self._longest = due, interval, max(interval, longest)

    def stop(self) -> None:
        self.due = NEVER

    def fire(self, now: float) -> bool:
        if now < self.due:
            return False
        self.due = now + self._interval
        self._interval = min(1.5 * self._interval, self._longest)
        return True
