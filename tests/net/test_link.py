import asyncio
import socket
from random import Random

import pytest

from inc_proto import InputError, Link, Receiver, Sender, load_channel
from inc_proto.wire import frames
from inc_proto.wire.frames import Kind
from tests.commands import ANY_PORT

DATA = {name: Random(name).randbytes(500_000) for name in ("alice", "bob")}


async def carried_through(**options):
    async def send(sender, name):
        stream = await sender.open(name)
        await stream.write(DATA[name])
        await stream.close()

    async def receive(receiver):
        stream = await receiver.accept()
        assert await stream.read_exactly(len(DATA[receiver.name])) == DATA[receiver.name]
        assert await stream.read() == b""

    async with Receiver("alice", ANY_PORT) as alice, Receiver("bob", ANY_PORT) as bob:
        addresses = {"alice": alice.address, "bob": bob.address}
        async with (
            Link(addresses, ANY_PORT, **options) as link,
            Sender(["alice", "bob"], link.address) as sender,
        ):
            sending = (send(sender, name) for name in DATA)
            await asyncio.gather(*sending, receive(alice), receive(bob))
    return link.statistics(), sender.statistics()


@pytest.mark.parametrize("channel", ["loss:0.1,0.5", load_channel("loss:0.1,0.5,0.9")])
def test_each_receiver_loses_its_share(channel):
    link, _ = asyncio.run(carried_through(channel=channel))
    heard = [link.heard[name] / link.transmissions for name in DATA]
    assert heard == pytest.approx([0.9, 0.5], abs=0.05)


def test_quantities_may_be_written_as_on_the_command_line():
    link, sender = asyncio.run(carried_through(rate="100M", delay="20ms", jitter="1ms"))
    assert link.heard["bob"] == link.transmissions
    assert sender.receivers["bob"].round_trip >= 0.04


@pytest.mark.parametrize(
    ("receivers", "options", "cause"),
    [
        (["127.0.0.1:9"], {}, "dict"),
        ({}, {}, "receiver"),
        ({"a": "127.0.0.1:9"}, {"channel": 0.3}, "loss:0.3"),
        ({"a": "127.0.0.1:9"}, {"delay": "soon"}, "300ms"),
        ({"a": "127.0.0.1:9"}, {"ack_loss": "half"}, "probability"),
        (dict.fromkeys("abc", "127.0.0.1:9"), {"channel": "two-state"}, "2 receivers"),
    ],
)
def test_bad_arguments_are_named(receivers, options, cause):
    with pytest.raises(InputError, match=cause):
        Link(receivers, ANY_PORT, **options)


@pytest.mark.usefixtures("transport")
async def test_a_reply_of_the_largest_size_does_not_stop_the_link():
    def receive(sock):
        return asyncio.wait_for(asyncio.get_running_loop().sock_recv(sock, 1 << 16), 10)

    close = frames.build(Kind.CLOSE, number=7, flows=1) + bytes(12)
    reply = bytes([Kind.ACK]).ljust(65507, b"\0")
    with (
        socket.socket(type=socket.SOCK_DGRAM) as sender,
        socket.socket(type=socket.SOCK_DGRAM) as receiver,
    ):
        for sock in (sender, receiver):
            sock.bind(("127.0.0.1", 0))
            sock.setblocking(False)
        async with Link({"a": receiver.getsockname()}) as link:
            address = "127.0.0.1", int(link.address.rpartition(":")[2])
            sender.sendto(close, address)
            assert await receive(receiver) == close
            receiver.sendto(reply, address)
            assert await receive(sender) == reply
