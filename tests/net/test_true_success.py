"""A writer is told of success exactly when the other application got its bytes and kept them.

Each seed draws a kind of stream, a link, and a reader with its own habits.
"""

import asyncio
import contextlib
import os
from random import Random

import pytest

from inc_proto import Key, Link, Receiver, Sender, TransferError
from tests.commands import ANY_PORT
from tests.net.neighbour import forging_neighbour

SEEDS = int(os.environ.get("INC_PROTO_SUCCESS_SEEDS", "80"))
KINDS = "stream", "way back", "connection", "connection back"
HABITS = "to the end", "to the end", "all but the end", "stops early", "aborts"
KEY = Key.generate(["a", "neighbour"])


class Story:
    def __init__(self, seed):
        self.random = random = Random(seed)
        self.kind, self.habit = KINDS[seed % len(KINDS)], random.choice(HABITS)
        self.data = random.randbytes(random.choice([1, 20, 3000, 70_000, 400_000]))
        self.lateness, self.saving = (random.choice([0, 0, 0.05, 0.5, 4]) for _ in range(2))
        self.forgery = random.choice([0, 0, 0, 0.02, 0.5])
        self.loss, self.ack_loss = (random.choice([0, 0.1, 0.3]) for _ in range(2))
        self.delay = random.choice([0, 0, 0.02, 0.2])
        self.wanted = len(self.data)
        if self.habit == "stops early" or (self.habit == "aborts" and random.random() < 0.3):
            self.wanted = random.randrange(len(self.data))
        self.got, self.saw_end, self.succeeded, self.error = b"", False, False, None

    def __repr__(self):
        return repr({k: len(v) if isinstance(v, bytes) else v for k, v in vars(self).items()})

    async def write(self, write, close):
        try:
            for start in range(0, len(self.data), 50_000):
                await write(self.data[start : start + 50_000])
            await close()
            self.succeeded = True
        except TransferError as error:
            self.error = error

    async def write_connection(self, writer):
        async def write(data):
            writer.write(data)
            await writer.drain()

        async def close():
            writer.close()
            await writer.wait_closed()

        await self.write(write, close)

    async def read(self, read, abort):
        with contextlib.suppress(TransferError):
            while len(self.got) < self.wanted:
                self.got += (data := await read(self.wanted - len(self.got)))
                assert data, f"a clean end before the last byte: {self}"
            await asyncio.sleep(self.saving)
            if self.habit == "aborts":
                abort()
            elif self.habit == "to the end":
                self.saw_end = await read(1) == b""

    async def at_sender(self, sender):
        if self.kind == "stream":
            stream = await sender.open("a")
            await self.write(stream.write, stream.close)
        elif self.kind == "way back":
            stream = (await sender.open("a")).way_back()
            await asyncio.sleep(self.lateness)
            await self.read(stream.read, lambda: stream.abort("no"))
        elif self.kind == "connection":
            await self.write_connection((await sender.open_connection("a"))[1])
        else:
            self.reader, writer = await sender.open_connection("a")
            await self.read(self.reader.read, writer.transport.abort)

    async def at_receiver(self, receiver):
        await asyncio.sleep(self.lateness * (self.kind != "way back"))
        if self.kind == "stream":
            stream = await receiver.accept()
            await self.read(stream.read, lambda: stream.abort("no"))
        elif self.kind == "way back":
            stream = await receiver.accept()
            await self.write(stream.way_back().write, stream.way_back().close)
        elif self.kind == "connection":
            self.reader, writer = await receiver.accept_connection()
            await self.read(self.reader.read, writer.transport.abort)
        else:
            await self.write_connection((await receiver.accept_connection())[1])


@pytest.mark.usefixtures("virtual_time")
@pytest.mark.parametrize("seed", range(SEEDS))
async def test_success_is_reported_exactly_when_it_is_true(seed):
    story = Story(seed)

    async def run(end, application):
        with contextlib.suppress(TransferError):
            async with end:
                await application()

    receiver = await Receiver("a", ANY_PORT, key=KEY.for_receiver("a"), timeout=20).__aenter__()
    async with (
        forging_neighbour(
            receiver.address,
            KEY.for_receiver("neighbour"),
            lambda: story.random.random() < story.forgery,
        ) as neighbour,
        Link(
            {"a": neighbour.address},
            channel=f"loss:{story.loss}",
            ack_loss=story.ack_loss,
            delay=story.delay,
            seed=seed,
        ) as link,
        asyncio.timeout(200),
    ):
        sender, entered = (
            Sender(["a"], link.address, key=KEY, timeout=20),
            contextlib.AsyncExitStack(),
        )
        entered.push_async_exit(receiver)
        await asyncio.gather(
            run(sender, lambda: story.at_sender(sender)),
            run(entered, lambda: story.at_receiver(receiver)),
        )

    assert story.data.startswith(story.got)
    kept = story.got == story.data and story.habit != "aborts"
    if story.succeeded and story.kind.startswith("connection"):
        # As with TCP, a connection has delivered what waits in the peer's StreamReader.
        rest = await story.reader.readexactly(len(story.data) - len(story.got))
        assert story.got + rest == story.data, story
    elif story.succeeded:
        assert kept, story
    elif not neighbour.forged:
        assert not kept, story
