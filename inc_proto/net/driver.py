"""Run one state machine on one medium, with one timer."""

import asyncio
import logging
from collections.abc import Callable, Coroutine

from inc_proto.errors import NetworkError
from inc_proto.protocol.machine import NEVER, Address, Machine
from inc_proto.protocol.medium import Medium, deliver

# A task that never has to wait still lets the medium be served this often. A turn must be long
# enough to consume one wake-up's frames, or they pile up in the reorder buffer.
_LONGEST_TURN = 0.005

log = logging.getLogger("inc_proto.net")


class Driver:
    def __init__(self, medium: Medium) -> None:
        self.medium = medium
        self.on_departure: Callable[[float], None] | None = None
        self.muted = False
        self._machine: Machine | None = None
        self._helpers: set[asyncio.Task[None]] = set()
        self._chores: list[Callable[[], bool]] = []
        self._loop = asyncio.get_running_loop()
        self._error: BaseException | None = None
        self._waiters: dict[asyncio.Future[None], Callable[[], object]] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._stepping_soon = False
        self._turn_ends = 0.0

    @classmethod
    async def open(cls, medium: Medium) -> "Driver":
        """A machine is made from what the open medium is like, and then given to `run`."""
        driver = cls(medium)
        await medium.open(driver)
        return driver

    def run(self, machine: Machine) -> None:
        self._machine = machine
        self.wake()

    async def close(self) -> None:
        self.fail(NetworkError("the endpoint is closed"))
        for task in self._helpers:
            task.cancel()
        try:
            await asyncio.gather(*self._helpers, return_exceptions=True)
        finally:
            await self.medium.close()

    def run_beside(self, work: Coroutine[object, object, None]) -> None:
        """Run this until the driver closes. Its failure is the driver's."""

        def finished(task: asyncio.Task[None]) -> None:
            self._helpers.discard(task)
            if not task.cancelled() and (error := task.exception()):
                self.fail(error)

        if self._error:
            work.close()
            return
        task = self._loop.create_task(work)
        self._helpers.add(task)
        task.add_done_callback(finished)

    def before_each_step(self, chore: Callable[[], bool]) -> None:
        """Call this until it returns False."""
        self._chores.append(chore)
        self.wake()

    def check(self) -> None:
        """Raise the driver's error, if it has one."""
        if self._error:
            raise self._error

    async def wait(self, condition: Callable[[], object]) -> None:
        """Return once the condition holds; it is tried after each step of the machine."""
        if self._loop.time() > self._turn_ends:
            await asyncio.sleep(0)
            self._turn_ends = self._loop.time() + _LONGEST_TURN
        while not condition():
            if self._error:
                raise self._error
            future = self._loop.create_future()
            self._waiters[future] = condition
            try:
                await future
            finally:
                del self._waiters[future]
            self._turn_ends = self._loop.time() + _LONGEST_TURN

    async def linger(self, condition: Callable[[], object], seconds: float) -> None:
        """Wait a while for leave-taking, which is worth a try but never an error."""
        try:
            async with asyncio.timeout(seconds):
                await self.wait(lambda: condition() or self._error)
        except TimeoutError:
            pass

    def received(self, frames: list[bytes], source: Address, age: float = 0.0) -> None:
        try:
            machine, heard_at = self._machine, self._loop.time() - age
            if (
                machine
                and not self._error
                and deliver(self.medium, machine, frames, source, heard_at)
            ):
                self.wake()
        except Exception as error:  # A fault of ours must reach the caller, not only the log.
            self.fail(error)

    def wake(self) -> None:
        if not self._stepping_soon:
            self._stepping_soon = True
            self._loop.call_soon(self._step)

    def fail(self, error: BaseException) -> None:
        self._error = self._error or error
        if self._timer:
            self._timer.cancel()
        self._notify()

    def _step(self) -> None:
        self._stepping_soon = False
        if self._error or not self._machine:
            return
        try:
            if self._chores:
                self._chores = [chore for chore in self._chores if chore()]
            batches = self._machine.poll(self._loop.time())
            now = self._loop.time()
            if batches and self.on_departure:
                self.on_departure(now)
            self.medium.send([] if self.muted else batches, now)
            self._notify()
            self._set_timer(min(self._machine.deadline(), self.medium.deadline()))
        except Exception as error:
            self.fail(error)

    def _notify(self) -> None:
        for future, condition in self._waiters.items():
            if not future.done() and (self._error or condition()):
                future.set_result(None)

    def _set_timer(self, due: float) -> None:
        """A timer that is already set for earlier stays: a spare step costs less than moving it."""
        if due < (self._timer.when() if self._timer else NEVER):
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(due, self._on_timer)

    def _on_timer(self) -> None:
        self._timer = None
        if not self._stepping_soon:
            self._step()
