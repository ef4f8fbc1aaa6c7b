import asyncio
import math

import pytest

from inc_proto import Receiver, Sender
from inc_proto.limits import MAX_DATAGRAM, MAX_QUEUED_BYTES
from inc_proto.live.probe import Delays
from inc_proto.live.receiving import ReceivedFeed
from inc_proto.live.sending import SentCounts, SentFeed


def test_an_absent_receivers_queue_is_bounded_and_keeps_the_newest():
    kept = MAX_QUEUED_BYTES // 60_000
    datagrams = [bytes([number]) * 60_000 for number in range(kept + 5)]

    async def read(receiver):
        return [datagram async for datagram in await receiver.accept_datagrams()]

    async def scenario():
        async with (
            Receiver("a", "127.0.0.1:0") as receiver,
            Sender(["a"], receiver.address) as sender,
        ):
            feed, reading = SentFeed(sender, "a", None), asyncio.create_task(read(receiver))
            for datagram in *datagrams, bytes(MAX_DATAGRAM + 1):
                feed.offer(datagram)
            assert feed.counts.dropped == 6
            serving = asyncio.create_task(feed.serve())
            while not feed.counts.sent:
                await asyncio.sleep(0.001)
            serving.cancel()
            await feed.close(60)
            return feed.counts, await reading

    counts, delivered = asyncio.run(scenario())
    assert delivered == datagrams[5:]
    assert counts == SentCounts(offered=kept + 6, sent=kept, dropped=6)


class SlowOutlet(list):
    """It takes 50 datagrams a second, and notes the delay of each."""

    endpoint = "the player"

    async def send(self, datagram):
        await asyncio.sleep(0.02)
        self.append(asyncio.get_running_loop().time() - float(datagram))

    async def answered(self):
        await asyncio.Future()


@pytest.mark.usefixtures("virtual_time")
@pytest.mark.parametrize("latency", [0.2, None])
async def test_a_slow_output_builds_a_queue_only_for_a_feed_with_no_latency(latency):
    delays = SlowOutlet()
    async with Receiver("a", "127.0.0.1:0") as receiver, Sender(["a"], receiver.address) as sender:
        feed = ReceivedFeed(receiver, delays)
        forwarding = asyncio.create_task(feed.forward_one_flow())
        out = await sender.open_datagrams("a", latency)
        for _ in range(300):
            out.send(b"%f" % asyncio.get_running_loop().time())
            await asyncio.sleep(0.01)
        await asyncio.gather(out.close(), forwarding)
    assert feed.counts.delivered + feed.counts.late == 300
    if latency:
        assert len(delays) > 120 and max(delays) < 2.1 * latency
    else:
        assert len(delays) == 300 and max(delays) > 3


def test_what_never_came_counts_against_every_figure():
    delays = Delays([0.01, 0.02, 0.3, math.inf])
    assert (delays.share_within(0.1), delays.share_within()) == (0.5, 0.75)
    assert [delays.percentile(percent) for percent in (50, 75, 76)] == [0.02, 0.3, math.inf]
