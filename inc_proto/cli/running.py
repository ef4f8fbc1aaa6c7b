"""Run a command's coroutine so that Ctrl-C and SIGTERM both let it take its leave."""

import asyncio
import contextlib
import gc
import logging
import os
import signal
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, TypeVar

from inc_proto.cli.output import inform
from inc_proto.transfer.blocking import in_thread

Result = TypeVar("Result")


def run_command(
    work: Coroutine[Any, Any, Result],
    stop_with_stdin: bool = False,
    spawns: bool = False,
    on_sigterm: Callable[[], None] = lambda: None,
    make_loop: Callable[[], asyncio.AbstractEventLoop] = asyncio.SelectorEventLoop,
) -> Result:
    """Any request to stop cancels the work; if that ends it, KeyboardInterrupt is raised."""

    async def supervised() -> Result:
        task = asyncio.ensure_future(work)

        def terminate() -> None:
            on_sigterm()
            task.cancel()

        with contextlib.suppress(NotImplementedError, RuntimeError):  # Windows, or another thread.
            asyncio.get_running_loop().add_signal_handler(signal.SIGINT, task.cancel)
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, terminate)
        if stop_with_stdin:
            in_thread(lambda: os.read(0, 1)).add_done_callback(lambda _: task.cancel())
        return await task

    _tune_memory()
    try:
        # Windows' default loop stops reading UDP after an ICMP error, but only it can run children.
        with asyncio.Runner(loop_factory=None if spawns else make_loop) as runner:
            return runner.run(supervised())
    except asyncio.CancelledError:
        # A parent that stops its child does the explaining.
        raise SystemExit(1) if stop_with_stdin else KeyboardInterrupt from None


@contextlib.contextmanager
def showing_notices(level: int) -> Iterator[None]:
    """Print what the package logs from this level up, such as a wait for the network."""

    class Informer(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            inform(record.getMessage())

    logger, handler = logging.getLogger("inc_proto"), Informer()
    usual = logger.level
    logger.setLevel(level)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(usual)


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """For making many objects that all stay, which the collector would visit again and again."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _tune_memory() -> None:
    """The process is ours alone here, which a library's is not."""
    # Freeing one large block raises glibc's threshold for handing memory back. Below it, every
    # burst of packets is paid for again in page faults.
    bytes(8 << 20)
    # Packets form no cycles, so collect seldom; but Construct's parses do, and they add up.
    gc.freeze()
    gc.set_threshold(4000)
