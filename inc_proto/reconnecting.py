"""Carry one flow after another for a peer that comes and goes, as feeds and the tunnel do."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import NoReturn, TypeVar

from inc_proto.errors import PeerTimeoutError, TransferError
from inc_proto.notices import Notices

Flow = TypeVar("Flow")

# Seconds between calls. The pause doubles while the peer refuses, or its flows fail at once.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0


async def keep_connected(
    connect: Callable[[], Awaitable[Flow]],
    carry: Callable[[Flow], Awaitable[None]],
    log: logging.Logger,
    *,
    calling: bool,
    meanwhile: str = "",
) -> NoReturn:
    """Try again after each TransferError, and log it once, with `meanwhile` after it.

    Only the end that is `calling` pauses between tries. The other must be ready when it is called.
    """
    time, failures = asyncio.get_running_loop().time, Notices(log)
    pause = _SHORTEST_PAUSE
    while True:
        connected_at = failure = None
        try:
            flow = await connect()
            connected_at = time()
            await carry(flow)
        except TransferError as error:
            failure = error
        lasted = connected_at is not None and time() > connected_at + _LONGEST_PAUSE
        if lasted:
            failures.clear()
        if failure:
            failures.warn(f"{failure}; {meanwhile}" if meanwhile else str(failure))
        if lasted or isinstance(failure, PeerTimeoutError):  # A timeout was a wait already.
            pause = _SHORTEST_PAUSE
        await asyncio.sleep(pause if calling else 0)
        pause = min(2 * pause, _LONGEST_PAUSE)
