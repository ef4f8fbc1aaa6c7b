"""A medium of your own, with no socket. The sender knows each slot's state, and has two modes."""

import asyncio
import itertools
import random

from inc_proto import Medium, Mode, Receiver, Sender

# The chances that neither receiver hears, only the first, only the second, or both.
BAD = Mode(reception=(0, 0.5, 0.5, 0)), Mode(reception=(0.8, 0.1, 0.1, 0), airtime=0.5)
GOOD = Mode(reception=(0, 0, 0, 1)), Mode(reception=(0.1, 0, 0, 0.9), airtime=0.5)
SIZE, draw = 3_000_000, random.Random(1)
STATES = draw.choices([0, 1], k=100_000)


class Radio(Medium):
    def __init__(self, modes=1, listeners=()):
        super().__init__(frame_size=600, private=True)
        self.table, self.listeners = [BAD[:modes], GOOD[:modes]], listeners
        self.slot = self.airtime = 0

    def states(self, names, now):
        return self.table

    def state(self, ahead):
        return STATES[(self.slot + ahead) % len(STATES)]

    def send(self, batches, now):
        for frames, to, modes in batches:
            if to:  # A receiver's reply, which is never lost here.
                to.station.received(frames, self)
            for frame, index in zip(frames, modes, strict=False):
                mode = self.table[self.state(0)][index]
                self.slot, self.airtime = self.slot + 1, self.airtime + mode.airtime
                (heard,) = draw.choices([(0, 0), (1, 0), (0, 1), (1, 1)], mode.reception)
                for radio in itertools.compress(self.listeners, heard):
                    radio.station.received([frame], self)


async def read(receiver):
    assert sum([len(data) async for data in await receiver.accept()]) == SIZE


async def run(modes, scheme):
    a, b = Receiver("a", Radio()), Receiver("b", Radio())
    base = Radio(modes, [a.medium, b.medium])
    async with a, b, Sender(["a", "b"], base, scheme=scheme) as sender:
        for stream in [await sender.open("a"), await sender.open("b")]:
            await stream.write(bytes(SIZE))
        reading = asyncio.gather(read(a), read(b))
    await reading
    return 2 * SIZE / sender.statistics().packet_size / base.airtime


for modes, scheme in itertools.product([1, 2], ["routing", "inc5", "inc7"]):
    print(f"{scheme}, {modes} mode(s): {asyncio.run(run(modes, scheme)):.3f} packets a slot")
