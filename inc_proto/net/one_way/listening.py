"""A one-way receiver's broadcasts. Each is noted on disk before anything of it is handed on."""

import asyncio
import contextlib
import logging
import os
from dataclasses import replace

from inc_proto.errors import InputError
from inc_proto.net.driver import Driver
from inc_proto.net.one_way.state import StateFile
from inc_proto.notices import Notices
from inc_proto.protocol.one_way.listener import Broadcast, Listener, Taken
from inc_proto.wire.keys import Key

# Seconds between notes of the newest beacon. After a crash, so much of a feed could be replayed.
_SAVE_EVERY = 10.0

log = logging.getLogger("inc_proto.net")


class Listening:
    machine: Listener
    driver: Driver

    def __init__(
        self, name: str, key: Key, timeout: float, state: str | os.PathLike[str] | None
    ) -> None:
        if not isinstance(state, str | os.PathLike | None) or "\0" in str(state):
            raise InputError(f"give the state as the path of a folder, not as {state!r}")
        self.name, self._key, self._timeout, self._folder = name, key, timeout, state
        self._file: StateFile | None = None
        self._saved = Taken()
        self._notices = Notices(log, memory=60.0)
        self._saving = asyncio.Lock()

    def open(self, driver: Driver) -> None:
        self.driver, self._file = driver, None
        self.machine = Listener(self.name, driver.medium, self._key, self._timeout)
        driver.run(self.machine)
        driver.run_beside(self._keep_saving())
        driver.before_each_step(self._warn_of_refusal)

    async def close(self) -> None:
        await self.driver.close()
        with contextlib.suppress(InputError):  # An earlier save has said what is wrong.
            await self._save()

    async def accept(self, destination: str, feed: bool) -> Broadcast:
        """Wait for a broadcast that is newer than all that `destination` has had."""
        if not hasattr(self, "machine"):
            raise InputError("a Receiver must be entered with `async with` first")
        machine, key = self.machine, self._key.secret(self.name)
        machine.leave()
        file = StateFile(self._folder, key, self.name, destination)
        if not self._file or file.path != self._file.path:
            await self._save()
            self._saved = await asyncio.to_thread(file.load)
            self._file, machine.taken = file, replace(self._saved)
        machine.tune(feed, asyncio.get_running_loop().time())
        self.driver.wake()
        await self.driver.wait(lambda: machine.current)
        await self._save()
        assert machine.current
        return machine.current

    async def finish(self, broadcast: Broadcast) -> None:
        """All of it is safe, so it is never taken again."""
        self.machine.taken.finish(broadcast.beacon.signer)
        await self._save()

    async def _save(self) -> None:
        async with self._saving:
            if self._file and (taken := replace(self.machine.taken)) != self._saved:
                await asyncio.to_thread(self._file.save, taken)
                self._saved = taken

    async def _keep_saving(self) -> None:
        while True:
            await self.driver.wait(lambda: self.machine.taken != self._saved)
            await asyncio.sleep(_SAVE_EVERY)
            try:
                await self._save()
            except InputError as error:  # A feed is worth more than the note.
                self._notices.warn(str(error))

    def _warn_of_refusal(self) -> bool:
        if self.machine.refused and self._file:
            reason = str(self.machine.diagnosis)
            remedy = f"; to take it all the same, stop and delete {self._file.path}"
            self._notices.warn(reason + remedy * ("refused" in reason))
        return True
