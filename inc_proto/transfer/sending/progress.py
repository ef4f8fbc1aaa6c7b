"""Tell the caller how far a transfer has come."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator

_INTERVAL = 0.25  # On a slow link, bytes arrive long after the last of them was written.


@contextlib.contextmanager
def reporting(
    estimate: Callable[[], int], tell: Callable[[int], None]
) -> Iterator[Callable[[], None]]:
    """Report at intervals, and give a function that reports at once. The count never falls."""
    done = 0

    def report() -> None:
        nonlocal done
        tell(done := max(done, estimate()))

    async def keep_reporting() -> None:
        while True:
            await asyncio.sleep(_INTERVAL)
            report()

    task = asyncio.create_task(keep_reporting())
    try:
        yield report
    finally:
        task.cancel()
