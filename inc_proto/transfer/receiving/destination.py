"""Receive files, in the version that the sender speaks, and from its successor if it restarts.

All that touches a file system runs in another thread, so the receiver answers while a disk stalls.
"""

from functools import partial

from inc_proto.errors import IncProtoError, InputError, PeerRestartedError, ProtocolError
from inc_proto.net.receiver import Receiver
from inc_proto.transfer import PathLike, Progress
from inc_proto.transfer.blocking import in_thread, on_own_loop
from inc_proto.transfer.receiving.download import Download
from inc_proto.transfer.receiving.download_v1 import DownloadV1
from inc_proto.transfer.receiving.one_way.broadcast import take_broadcast
from inc_proto.transfer.receiving.relay import Relay
from inc_proto.transfer.storage.folder import OutputFolder
from inc_proto.transfer.storage.output import Output, Received, Tally
from inc_proto.transfer.storage.root import Root, UnusableFolderError
from inc_proto.transfer.storage.standard_output import StandardOutput
from inc_proto.wire.extension import Feature
from inc_proto.wire.file_records import MAGIC_2
from inc_proto.wire.items import name_fault
from inc_proto.wire.messages import MAGIC

STANDARD_OUTPUT = "-"


async def receive_files(
    receiver: Receiver,
    out: PathLike,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
    expect: str | None = None,
    delete: bool = False,
) -> Received:
    """Wait for one whole transfer into a folder; "-" is standard output.

    If the sender dies and another takes its place, the wait goes on with that one. If some files
    fail, the others are kept, and TransferError names them at the end. With `expect`, a transfer
    of anything but the file or folder of that name fails before a byte is written. With `delete`
    and `overwrite`, a transfer that succeeds then removes from its folders what the source lacks.
    """
    destination = Destination(out, overwrite, expect, delete)
    await destination.prepare()
    return await destination.receive(receiver, Tally(), progress)


class Destination:
    """Where transfers go, and on what terms. A service keeps one for all its transfers."""

    def __init__(self, out: PathLike, overwrite: bool, expected: str | None, delete: bool) -> None:
        if delete and (not overwrite or out == STANDARD_OUTPUT):
            raise InputError("--delete needs --overwrite, and a folder to write to")
        if expected is not None and (
            not isinstance(expected, str) or "/" in expected or name_fault(expected)
        ):
            raise InputError(f"expect the name of a file or folder, with no path; not {expected!r}")
        self._place = StandardOutput() if out == STANDARD_OUTPUT else Root(out)
        self._overwrite, self._expected, self._delete = overwrite, expected, delete

    async def prepare(self) -> None:
        """Refuse a bad folder now, not when a sender has come."""
        if isinstance(self._place, Root):
            try:
                await in_thread(self._place.make)
            except UnusableFolderError as error:  # No transfer has begun.
                raise InputError(str(error)) from None

    async def receive(
        self, receiver: Receiver, tally: Tally, progress: Progress | None
    ) -> Received:
        """The tally tells how far it has come, also after a failure."""

        def report() -> None:
            if progress and tally.offered:
                progress(receiver.name, tally.done, tally.received.size)

        if listening := receiver.one_way:
            if self._delete:  # It asks the sender about each file, as some may only be excluded.
                raise InputError("--delete needs a sender that hears, so not --one-way")
            folder = self._place.path if isinstance(self._place, Root) else None
            output = partial(self._open_output, receiver.name, tally)
            await take_broadcast(listening, folder, output, tally, self._expected, report)
            return tally.received
        while True:
            stream = await receiver.accept()
            stream.hold_confirmation()
            tally.restart()
            relay = Relay(stream, report)
            try:
                await on_own_loop(self._store(relay, receiver.name, tally))
                await relay.confirm()
                return tally.received
            except PeerRestartedError:
                pass
            except IncProtoError as error:
                stream.abort(str(error))
                raise
            finally:
                stream.abort("the receiver was stopped")  # Unless it has an outcome.

    def _open_output(self, name: str, tally: Tally) -> Output:
        output: Output
        if isinstance(self._place, Root):
            output = OutputFolder(self._place, name, self._overwrite, self._delete)
        else:
            output = self._place
        tally.names = output.names
        return output

    async def _store(self, relay: Relay, name: str, tally: Tally) -> None:
        """It returns only if every byte was authenticated, and all is on disk."""
        output = self._open_output(name, tally)
        try:
            await self._download(relay, output, tally)
        finally:
            await output.close()

    async def _download(self, relay: Relay, output: Output, tally: Tally) -> None:
        agreed = (Feature.FILES_2 | Feature.WAY_BACK) in relay.features
        download = Download(relay, output, tally, self._expected) if agreed else None
        if download:
            await download.greet()
        magic = await relay.read_exactly(len(MAGIC))
        if download and magic == MAGIC_2:
            await download.run()
        elif magic == MAGIC:
            await DownloadV1(relay, output, tally, self._expected).run()
        else:
            raise ProtocolError("the stream is not a file transfer of a known version")
