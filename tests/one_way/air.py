"""A medium in memory, with small frames, so that a few hundred kilobytes make several blocks."""

import asyncio
import contextlib
from random import Random

from inc_proto import Key, Medium, Receiver, Sender
from inc_proto.protocol.one_way.broadcaster import Broadcaster
from inc_proto.protocol.settings import SenderSettings

KEY = Key.generate(["a", "b", "c"])
FRAME = 200
BLOCK = 1024 * (FRAME - 29)


class Ear(Medium):
    """`hears` is given each frame and how many came before it."""

    def __init__(self, hears=lambda frame, count: True):
        super().__init__(frame_size=FRAME)
        self.hears, self.heard, self.is_open = hears, 0, False

    async def open(self, station):
        self.station, self.is_open = station, True

    async def close(self):
        self.is_open = False

    def send(self, batches, now):
        assert not batches, "a listener must never transmit"

    def play(self, frames, first=0):
        heard = [frame for count, frame in enumerate(frames, first) if self.hears(frame, count)]
        if self.is_open:
            self.heard += sum(map(len, heard))
            self.station.received(heard, "sender")


class Mast(Medium):
    def __init__(self, *ears, frame_size=FRAME):
        super().__init__(frame_size=frame_size)
        self.ears, self.recording = list(ears), []

    def send(self, batches, now):
        frames = [frame for batch in batches for frame in batch.frames]
        assert all(len(frame) <= self.capabilities.frame_size for frame in frames)
        for ear in self.ears:
            ear.play(frames, len(self.recording))
        self.recording += frames


def broadcast(key=KEY, content=bytes(300)):
    """The frames of one block for a and b, straight from the state machine."""
    mast, settings = Mast(), SenderSettings(("a", "b"))
    machine, now = Broadcaster(settings, mast, key, bytes(32), 0.0, epoch=1e9, loss=0.1), 0.0
    machine.schedule += [machine.parcel(*machine.seal(content))] * 5
    while not machine.finished:
        if not machine.schedule:
            machine.end()
        mast.send(machine.poll(now := now + 0.1), now)
    return mast.recording


def losing(share, seed=0):
    random = Random(seed)
    return lambda frame, count: random.random() >= share


def sender(mast, names=("a",), rate="100M", **options):
    return Sender(list(names), mast, key=KEY, one_way=True, rate=rate, **options)


def listener(ear, name="a", **options):
    return Receiver(name, ear, key=KEY.for_receiver(name), one_way=True, **options)


@contextlib.asynccontextmanager
async def running(work):
    task = asyncio.ensure_future(work)
    try:
        yield task
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.002)
