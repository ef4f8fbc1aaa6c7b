"""KISS modems on loopback, which share one emulated half-duplex channel."""

import asyncio
import contextlib
import os
import tty
from functools import partial
from random import Random

from inc_proto.link.radio import Radio
from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.statistics import LinkStatistics
from inc_proto.wire.kiss import Command, KissParser, encode


class Modems:
    """Station 0 is for the sender. `aired` has each frame's station and bytes."""

    def __init__(self, count, rate=9600, txdelay=0.3, loss=0.0):
        self.statistics, self.rate, self.loss = LinkStatistics(), rate, loss
        self.aired, self.written = [], [bytearray() for _ in range(count)]
        self.most_held, self._held = [0] * count, [0] * count
        self.addresses, self._ports = [""] * count, [0] * count
        self._radio = Radio(count - 1, txdelay, 1, 0, self.statistics)
        self._servers, self._clients = [None] * count, [set() for _ in range(count)]
        self._random, self._timer, self._loop = Random(1), None, asyncio.get_running_loop()

    async def __aenter__(self):
        for station in range(len(self._servers)):
            await self.plug(station)
        return self

    async def __aexit__(self, *_):
        for station in range(len(self._servers)):
            self.unplug(station)
        await asyncio.sleep(0)
        if self._timer:
            self._timer.cancel()

    async def plug(self, station):
        client = partial(_Client, self, station)
        server = await self._loop.create_server(client, "127.0.0.1", self._ports[station])
        self._servers[station], self._ports[station] = server, server.sockets[0].getsockname()[1]
        self.addresses[station] = f"kiss://127.0.0.1:{self._ports[station]}"

    def unplug(self, station):
        self._servers[station].close()
        for client in list(self._clients[station]):
            client.transport.close()

    @contextlib.contextmanager
    def serial_port(self, station, link):
        """A pseudo-terminal at this path, for as long as the block lasts."""
        ours, theirs = os.openpty()
        tty.setraw(theirs)
        link.symlink_to(os.ttyname(theirs))
        client = _Client(self, station)
        client.write = partial(os.write, ours)
        self._clients[station].add(client)
        self._loop.add_reader(ours, lambda: client.data_received(os.read(ours, 1 << 16)))
        try:
            yield
        finally:
            self._loop.remove_reader(ours)
            self._clients[station].discard(client)
            link.unlink()
            os.close(ours)
            os.close(theirs)

    def pass_on(self, station, data):
        for client in self._clients[station]:
            client.write(data)

    def transmit(self, station, frames):
        self._advance()
        for frame in frames:
            self._held[station] += len(frame)
            self._radio.send(station, frame, 8.13 * (len(frame) + 4) / self.rate, self._loop.time())
        self.most_held[station] = max(self.most_held[station], self._held[station])
        self._advance()

    def _advance(self):
        for source, frame, _, collided in self._radio.poll(self._loop.time()):
            self._held[source] -= len(frame)
            self.aired.append((source, frame))
            for station in range(len(self._servers)):
                if station != source and not collided and self._random.random() >= self.loss:
                    self.pass_on(station, encode(Command.DATA, frame))
        if self._timer:
            self._timer.cancel()
        if (due := self._radio.deadline()) < NEVER:
            self._timer = self._loop.call_at(due, self._advance)


class _Client(asyncio.Protocol):
    def __init__(self, modems, station):
        self._modems, self._station, self._parser = modems, station, KissParser()

    def connection_made(self, transport):
        self.transport, self.write = transport, transport.write
        self._modems._clients[self._station].add(self)

    def connection_lost(self, error):
        self._modems._clients[self._station].discard(self)

    def data_received(self, data):
        self._modems.written[self._station] += data
        self._modems.transmit(self._station, self._parser.feed(data))
