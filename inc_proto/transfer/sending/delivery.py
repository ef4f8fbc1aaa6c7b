"""Send files: serve each receiver in the version that it speaks, again whenever it restarts."""

import asyncio
import os
from collections.abc import Iterable
from functools import partial
from weakref import WeakValueDictionary

from inc_proto.errors import (
    DeliveryError,
    DeliveryInputError,
    IncProtoError,
    InputError,
    PeerRestartedError,
    TransferError,
)
from inc_proto.net.sender import Sender
from inc_proto.transfer import Progress
from inc_proto.transfer.blocking import in_thread
from inc_proto.transfer.listing.catalog import Catalog
from inc_proto.transfer.listing.given_paths import Paths, as_lists
from inc_proto.transfer.listing.sources import Choices, Links
from inc_proto.transfer.packing import Packer
from inc_proto.transfer.sending.block_scheduler import BlockScheduler
from inc_proto.transfer.sending.disk_loop import disk_loop
from inc_proto.transfer.sending.one_way.broadcast import broadcast_files
from inc_proto.transfer.sending.progress import reporting
from inc_proto.transfer.sending.reading import Reader
from inc_proto.transfer.sending.start_line import StartLine
from inc_proto.transfer.sending.upload import Upload
from inc_proto.transfer.sending.upload_v1 import UploadV1
from inc_proto.wire.extension import Feature

_VERSION_2 = Feature.FILES_2 | Feature.WAY_BACK | Feature.PARCELS

# A receiver has one stream, so calls take turns at it. The key is a sender's id and a name.
_turns: WeakValueDictionary[tuple[int, str], asyncio.Lock] = WeakValueDictionary()


async def send_files(
    sender: Sender,
    paths: Paths,
    *,
    progress: Progress | None = None,
    links: Links | None = None,
    exclude: str | Iterable[str] = (),
    stdin_name: str = "stdin",
    compress: bool = True,
) -> None:
    """Send each named receiver its files and folders; the path "-" is standard input.

    A file that is given to several goes on the air once. Returns when all have confirmed a
    verified copy. One failure does not stop the others: DeliveryError names it at the end.
    Calls for the same receiver take turns, and one that is cancelled can be made again.
    """
    lists = as_lists(paths)
    for name in lists:
        sender.check_serves(name)
    choices = Choices(links, _as_patterns(exclude), stdin_name)
    catalog = await in_thread(partial(Catalog, lists, choices))
    packer = Packer(sender.rate) if compress else None
    if sender.one_way:
        await broadcast_files(sender.one_way, catalog, packer, progress)
    else:
        await Delivery(sender, catalog, packer).run(progress)


def _as_patterns(exclude: str | Iterable[str]) -> tuple[str, ...]:
    given = [exclude] if isinstance(exclude, str | os.PathLike) else exclude
    if not isinstance(given, Iterable):
        raise InputError(f"exclude must be a pattern or a list of them, not {exclude!r}")
    return tuple(os.fspath(each) if isinstance(each, os.PathLike) else each for each in given)


class Delivery:
    """One catalog on its way to its receivers."""

    _reader: Reader
    _scheduler: BlockScheduler

    def __init__(self, sender: Sender, catalog: Catalog, packer: Packer | None) -> None:
        # Each has failed until it has confirmed everything, so this is true at any moment.
        self.failures: dict[str, IncProtoError] = {
            name: TransferError(f"{name} did not get all its files") for name in catalog.orders
        }
        self._sender, self._catalog, self._packer = sender, catalog, packer
        self._progress: Progress = lambda *_: None
        self._start_line = StartLine(catalog.orders, sender.medium.capabilities.timers.head_start)
        self._uploads: dict[str, Upload | UploadV1] = {}

    def is_comparing(self, name: str) -> bool:
        """Whether the ends are still finding out what the receiver has."""
        return name in self._uploads and self._uploads[name].comparing

    async def run(self, progress: Progress | None) -> None:
        self._progress = progress or self._progress
        async with disk_loop() as disk, asyncio.TaskGroup() as tasks:
            self._reader = Reader(disk)
            self._scheduler = BlockScheduler(
                self._sender, self._catalog, self._reader, self._packer
            )
            for name in self._catalog.orders:
                tasks.create_task(self._serve(name))
        if not self.failures:
            return
        error = DeliveryError(self.failures)
        is_callers_fault = any(
            isinstance(failure, InputError) or self._catalog.orders[name].omitted
            for name, failure in self.failures.items()
        )
        if is_callers_fault and not isinstance(error, TimeoutError):
            raise DeliveryInputError(self.failures)
        raise error

    async def _serve(self, name: str) -> None:
        async with _turns.setdefault((id(self._sender), name), asyncio.Lock()):
            try:
                await self._until_confirmed(name)
            except IncProtoError as error:
                self.failures[name] = error
                self._start_line.withdraw(name)
            else:
                del self.failures[name]

    async def _until_confirmed(self, name: str) -> None:
        while True:
            upload = self._uploads[name] = await self._open(name)
            try:
                return await self._attempt(name, upload)
            except PeerRestartedError as error:
                if upload.pipe_opened:
                    self._sender.abort(name)
                    raise TransferError(f"{error}, and a pipe cannot be reread") from None
            except BaseException:  # Cancellation too: half a transfer is of no use to a later call.
                self._sender.abort(name)
                raise

    async def _open(self, name: str) -> Upload | UploadV1:
        stream = await self._sender.open(name)
        if stream.in_use:
            raise InputError(f"{name} has a stream open already; close or abort that first")
        self._start_line.joined(name)
        if _VERSION_2 in stream.features:
            return Upload(stream, name, self._catalog, self._reader, self._scheduler)
        return UploadV1(stream, name, self._catalog.orders[name], self._reader)

    async def _attempt(self, name: str, upload: Upload | UploadV1) -> None:
        def tell(done: int) -> None:
            self._progress(name, done, self._catalog.orders[name].size)

        with reporting(lambda: upload.done, tell) as report:
            await upload.run(partial(self._start_line.wait, name), report)
        report()
