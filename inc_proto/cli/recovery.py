"""`dissect --out`: store what was sent in clear text. Files take the path that `receive` uses."""

import asyncio
from pathlib import Path
from typing import Self, cast

from inc_proto.capture.overhearing import Overheard
from inc_proto.cli.output import amount, inform
from inc_proto.errors import InputError, ProtocolError, TransferError
from inc_proto.net.receiver import Receiver
from inc_proto.transfer.receiving.destination import receive_files
from inc_proto.wire.file_records import MAGIC_2
from inc_proto.wire.tickets import open_parcel, read_ticket

_LACKS_FRAMES = "the capture lacks frames, which the receiver had no need to ask for again"


class _Recording:
    """Stands in for a Receiver, for its stream, and for a reverse channel that nobody reads."""

    one_way = None

    def __init__(self, name: str, heard: Overheard) -> None:
        self.name, self.features, self._heard = name, heard.features, heard
        self._at = 0

    @property
    def ready(self) -> int:
        return len(self._heard.stream) - self._at

    async def accept(self) -> Self:
        return self

    async def read_exactly(self, count: int) -> bytes:
        if count > self.ready:
            raise ProtocolError(_LACKS_FRAMES)
        self._at += count
        return bytes(self._heard.stream[self._at - count : self._at])

    async def read(self) -> bytes:
        return await self.read_exactly(self.ready)

    async def collect(self, ticket: bytes) -> bytes:
        fields = read_ticket(ticket)
        if fields.parcel not in self._heard.parcels:
            raise ProtocolError(_LACKS_FRAMES)
        return open_parcel(fields, self._heard.parcels[fields.parcel])

    def way_back(self) -> Self:
        return self

    async def write(self, data: bytes) -> None:
        pass

    async def close(self) -> None:
        pass

    def hold_confirmation(self) -> None:
        pass

    def abort(self, reason: str) -> None:
        pass


def recover(streams: list[Overheard], out: Path) -> None:
    """Each stream gets a folder: flow0, then flow0.2 for that flow's next. Nothing is replaced."""
    if not streams:
        raise TransferError("the capture holds the start of no stream in clear text")
    failures = []
    for at, heard in enumerate(streams):
        count = sum(each.flow == heard.flow for each in streams[: at + 1])
        folder = out / (f"flow{heard.flow}" + f".{count}" * (count > 1))
        try:
            inform(f"{folder}: {_store(heard, folder)}; who sent it cannot be checked")
        except TransferError as error:
            failures.append(f"{folder.name}: {error}")
        except OSError as error:
            raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
    if failures:
        raise TransferError("; ".join(failures))


def _store(heard: Overheard, folder: Path) -> str:
    if heard.stream.startswith(MAGIC_2[:-1]):
        got = asyncio.run(receive_files(cast(Receiver, _Recording(folder.name, heard)), folder))
        return f"{got.files:,} file{'s' * (got.files != 1)}, {amount(got.size)}"
    name, content = "stream", bytes(heard.stream)
    if heard.datagrams:
        name, content = "datagrams.hex", "".join(f"{d.hex()}\n" for d in heard.datagrams).encode()
    elif not content and not heard.ended:
        raise TransferError(_LACKS_FRAMES)
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / name).open("xb") as file:
        file.write(content)
    return f"{name}, {amount(len(content))}" + ", without its end" * (not heard.ended)
