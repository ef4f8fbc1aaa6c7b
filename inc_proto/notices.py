"""Log lines that are given once. A fault that comes back at every try must not flood the log."""

import logging
import math
import time
from collections.abc import Callable, Hashable

_REMEMBERED = 128  # Topics: a few for each receiver of the largest group.


class Notices:
    """A topic is news the first time, after `clear`, and after `memory` seconds with no mention.

    A message is its own topic, unless one is given for messages that differ only in detail.
    """

    def __init__(
        self,
        log: logging.Logger,
        memory: float = math.inf,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._log, self._memory, self._clock = log, memory, clock
        self._mentioned_at: dict[Hashable, float] = {}  # The least recent comes first.

    def info(self, message: str, topic: Hashable = None) -> None:
        if self.is_news(message if topic is None else topic):
            self._log.info("%s", message)

    def warn(self, message: str, topic: Hashable = None) -> None:
        if self.is_news(message if topic is None else topic):
            self._log.warning("%s", message)

    def is_news(self, topic: Hashable) -> bool:
        """Note a mention of the topic. For a caller that words or prints the notice itself."""
        now, last = self._clock(), self._mentioned_at.pop(topic, None)
        self._mentioned_at[topic] = now
        if len(self._mentioned_at) > _REMEMBERED:
            del self._mentioned_at[next(iter(self._mentioned_at))]
        return last is None or now - last > self._memory

    def clear(self) -> bool:
        """Every fault is over. Returns whether there was one."""
        mentioned, self._mentioned_at = self._mentioned_at, {}
        return bool(mentioned)
