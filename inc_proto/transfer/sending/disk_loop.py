"""An event loop in another thread, for many short calls that a stalled disk may block."""

import asyncio
import concurrent.futures
import contextlib
from collections.abc import AsyncIterator
from typing import Any

from inc_proto.transfer.blocking import on_own_loop


@contextlib.asynccontextmanager
async def disk_loop() -> AsyncIterator[asyncio.AbstractEventLoop]:
    started: concurrent.futures.Future[asyncio.AbstractEventLoop] = concurrent.futures.Future()

    async def idle() -> None:
        if started.set_running_or_notify_cancel():
            started.set_result(asyncio.get_running_loop())
            await asyncio.Event().wait()

    running = asyncio.create_task(on_own_loop(idle()))
    starting = asyncio.wrap_future(started)
    either: list[asyncio.Future[Any]] = [starting, running]
    try:
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if running.done():  # No thread or descriptor was to be had.
            running.result()
        yield starting.result()
    finally:
        starting.cancel()
        running.cancel()
        await asyncio.wait([running])
