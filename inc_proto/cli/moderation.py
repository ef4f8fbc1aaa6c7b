"""An event loop that serves events in batches under load, as a network card moderates interrupts.

Every wake-up steps the state machines, which costs as much as several packets. Left alone, a busy
tunnel or feed wakes for each packet, ACK and timer, and spends most of its CPU time on that.
"""

import asyncio
import selectors
import time
from collections.abc import Callable

from inc_proto.media.choice import is_udp

# Seconds between wake-ups under load. Longer saves CPU time, and is added to the delay at each end.
_TICK = 0.003
_BUSY_AFTER = 8  # Wake-ups in a row that came sooner. Fewer would slow a mere exchange of packets.


class _ModeratedSelector(selectors.DefaultSelector):
    _woke_at = 0.0
    _hurried = 0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        rest = self._woke_at + _TICK - time.monotonic()
        if self._hurried >= _BUSY_AFTER and rest > 0:
            if timeout == 0:
                return []  # The loop is still at work on the last batch.
            time.sleep(rest)
            timeout = None if timeout is None else max(timeout - rest, 0)
        events = super().select(timeout)
        if events or timeout != 0 or self._hurried >= _BUSY_AFTER:
            now = time.monotonic()
            self._hurried = self._hurried + 1 if now < self._woke_at + 2 * _TICK else 0
            self._woke_at = now
        return events


def loop_for(address: str, is_live: bool = True) -> Callable[[], asyncio.AbstractEventLoop]:
    """Files come in bursts as it is, and a radio must be served on time."""
    if is_live and is_udp(address):
        return lambda: asyncio.SelectorEventLoop(_ModeratedSelector())
    return asyncio.SelectorEventLoop
