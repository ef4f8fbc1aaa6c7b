"""A neighbour that relays a receiver's frames, and uses its own key file to forge them."""

import asyncio
import contextlib

from inc_proto.wire import frames
from inc_proto.wire.data import DATA_KIND, parse_data
from inc_proto.wire.keys import frame_key
from inc_proto.wire.sealing import FrameSeal


class _Relay(asyncio.DatagramProtocol):
    def __init__(self, receiver, key, forges):
        host, _, port = receiver.rpartition(":")
        self.forged = 0
        self._receiver, self._key, self._forges = (host, int(port)), key, forges

    def connection_made(self, transport):
        self._transport = transport
        self.address = transport.get_extra_info("sockname")

    def datagram_received(self, frame, source):
        if source == self._receiver:
            self._transport.sendto(frame, self._sender)
            return
        self._sender = source
        if frame[0] == frames.Kind.HELLO:
            self._seal = FrameSeal(frame_key(self._key, frame[frames.SESSION_PLACE]))
        elif frame[0] == DATA_KIND and self._forges():
            body = frame[: -frames.TAG_SIZE - 1] + bytes([frame[-frames.TAG_SIZE - 1] ^ 1])
            (frame,) = self._seal.seal_run([body], parse_data(frame).number)
            self.forged += 1
        self._transport.sendto(frame, self._receiver)


@contextlib.asynccontextmanager
async def forging_neighbour(receiver, key, forges):
    """It flips a bit of each packet for which `forges()` is true."""
    transport, relay = await asyncio.get_running_loop().create_datagram_endpoint(
        lambda: _Relay(receiver, key, forges), ("127.0.0.1", 0)
    )
    with contextlib.closing(transport):
        yield relay
