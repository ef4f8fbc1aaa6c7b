"""Slow file work that must not stall the event loop, or the peer would take us for gone."""

import asyncio
import contextlib
import os
import select
import threading
import time
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

Result = TypeVar("Result")
READ_SIZE = 1 << 18

# Seconds of file work between turns of the event loop. More delays ACKs; less costs CPU.
LONGEST_TURN = 0.005
_turn = threading.local()
_TIME_TO_TIDY = 1.0  # Seconds that cancelled work is given. On a stalled disk it would never end.


async def give_way() -> None:
    """Call it often in long work: now and then it lets the event loop serve the network."""
    if time.monotonic() > getattr(_turn, "ends", 0.0):
        await asyncio.sleep(0)
        _turn.ends = time.monotonic() + LONGEST_TURN


def in_thread(call: Callable[[], Result]) -> asyncio.Future[Result]:
    """The thread is a daemon, unlike an executor's, since a pipe or a mount may block for ever."""
    loop = asyncio.get_running_loop()
    future: asyncio.Future[Result] = loop.create_future()

    def settle(setter: Callable[[Any], None], outcome: object) -> None:
        if not future.done():
            setter(outcome)

    def work() -> None:
        with contextlib.suppress(RuntimeError):  # The loop may have closed meanwhile.
            try:
                loop.call_soon_threadsafe(settle, future.set_result, call())
            except Exception as error:
                loop.call_soon_threadsafe(settle, future.set_exception, error)

    threading.Thread(target=work, daemon=True).start()
    return future


async def on_own_loop(work: Coroutine[Any, Any, Result]) -> Result:
    """Run it in a thread, on an event loop that it may block for as long as a disk takes."""
    loop = asyncio.SelectorEventLoop()
    task = loop.create_task(work)
    task.add_done_callback(lambda _: task.cancelled() or task.exception())  # It may go unasked.

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(asyncio.wait([task]))

    ended = in_thread(run)
    try:
        await asyncio.shield(ended)
    except asyncio.CancelledError:
        with contextlib.suppress(RuntimeError):  # The loop may have closed meanwhile.
            loop.call_soon_threadsafe(task.cancel)
        await asyncio.wait([ended], timeout=_TIME_TO_TIDY)
        raise
    return task.result()


def read_pipe(descriptor: int) -> bytes:
    """Wait for bytes or the end, even if another program made the pipe non-blocking."""
    while True:
        try:
            return os.read(descriptor, READ_SIZE)
        except BlockingIOError:
            select.select([descriptor], [], [])


def write_pipe(descriptor: int, data: bytes) -> None:
    while data:
        try:
            data = data[os.write(descriptor, data) :]
        except BlockingIOError:
            select.select([], [descriptor], [])
