"""`receive --log`: keep a reception log while a receiver runs."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from inc_proto.channel.logs.own_format import LogWriter
from inc_proto.cli.output import complain
from inc_proto.net.receiver import Receiver
from inc_proto.transfer.blocking import in_thread

_FLUSH_EVERY = 0.5  # Seconds, so that the log of a receiver that runs on can be read.


@asynccontextmanager
async def logging_receptions(receiver: Receiver, path: Path) -> AsyncIterator[None]:
    log = await in_thread(lambda: LogWriter(path, complain))
    receiver.report_heard(log.note)

    async def flush() -> None:
        while True:
            await asyncio.sleep(_FLUSH_EVERY)
            await in_thread(log.flush)  # A stalled disk must not silence the receiver.

    flushing = asyncio.create_task(flush())
    try:
        yield
    finally:
        flushing.cancel()
        await in_thread(log.close)
