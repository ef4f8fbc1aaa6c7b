"""Two senders for one receiver, and two hosts with one receiver's key."""

import asyncio
import contextlib

import pytest

from inc_proto import Link, PeerRestartedError, PeerTimeoutError, Receiver, Sender, TransferError
from tests.commands import ANY_PORT

pytestmark = pytest.mark.usefixtures("virtual_time")


async def take_all(receiver):
    while True:
        async for _ in await receiver.accept():
            pass


async def test_a_second_sender_is_told_to_wait_and_then_has_its_turn(caplog):
    async with Receiver("a", ANY_PORT) as receiver:
        taking = asyncio.create_task(take_all(receiver))
        async with Sender(["a"], receiver.address, timeout=5) as second:
            second.abort("a")
            async with Sender(["a"], receiver.address) as first:
                await first.open("a")
                with pytest.raises(PeerTimeoutError, match="a was busy with another sender"):
                    await second.open("a")
                opening = asyncio.create_task(second.open("a"))
                await asyncio.sleep(1)
            await (await opening).close()
        taking.cancel()
    assert caplog.text.count("a is busy with another sender") == 1


@pytest.mark.parametrize(("channel", "size"), [("loss:0", 10), ("loss:0.3", 1_000_000)])
@pytest.mark.parametrize("seed", range(4))
async def test_a_cloned_host_is_not_left_out_in_silence(channel, size, seed):
    async with (
        Receiver("pi", ANY_PORT) as one,
        Receiver("pi", ANY_PORT) as other,
        Link(
            {"pi": one.address, "clone": other.address}, channel=channel, rate="2M", seed=seed
        ) as link,
        Sender(["pi"], link.address) as sender,
    ):
        taking = [asyncio.create_task(take_all(each)) for each in (one, other)]
        with pytest.raises(TransferError, match="pi is the name and key of two hosts"):
            for _ in range(5):
                with contextlib.suppress(PeerRestartedError):  # One may displace the other first.
                    stream = await sender.open("pi")
                    await stream.write(bytes(size))
                    await stream.close()
                    break
        for task in taking:
            task.cancel()
