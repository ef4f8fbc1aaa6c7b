import asyncio

import pytest

from inc_proto import Feed, InputError, PeerTimeoutError
from tests.one_way.air import Ear, Mast, listener, losing, running, sender, until


async def watch(receiver, seen):
    flow = await receiver.accept_datagrams()
    async for datagram in flow:
        seen.append(int(datagram))
    return flow


async def play(feed, numbers):
    for number in numbers:
        feed.send(b"%60d" % number)
        await asyncio.sleep(0.002)


async def tuned(receiver):
    """Its state is read in a thread."""
    await until(lambda: receiver.one_way.machine.is_tuned)


@pytest.mark.parametrize("loss", [0, 0.3])
async def test_listeners_get_a_feed_from_whenever_they_start(loss):
    ears, early, late = [Ear(losing(loss, seed)) for seed in (1, 2)], [], []
    first, second = listener(ears[0]), listener(ears[1], "b")
    async with first, running(watch(first, early)) as watching:
        await tuned(first)
        async with sender(Mast(*ears), "ab", loss=loss) as sending:
            feed = await Feed(sending, latency=1).__aenter__()
            await play(feed, range(200))
            async with second, running(watch(second, late)) as watching_late:
                while len(late) < 50:
                    await play(feed, [feed.counts["a"].offered])
                await feed.__aexit__(None, None, None)
                await watching_late
        flow = await watching
    count = feed.counts["a"].sent
    assert early == list(range(count)) and flow.counts.delivered == count
    assert late[-40:] == early[-40:] and late[0] > 0
    with pytest.raises(InputError, match="no way back"):
        flow.way_back()


async def test_a_lost_ending_times_out_and_a_recording_is_refused_after_a_restart():
    async with sender(mast := Mast()) as sending, Feed(sending) as feed:
        await play(feed, range(20))
    ended = next(
        at for at, frame in enumerate(mast.recording) if frame[0] == 0x25 and frame[49] & 4
    )
    ear, seen = Ear(), []
    async with listener(ear, timeout=0.1) as receiver, running(watch(receiver, seen)) as watching:
        await tuned(receiver)
        ear.play(mast.recording[:ended])
        with pytest.raises(PeerTimeoutError):
            await watching
    async with listener(ear) as receiver, running(watch(receiver, seen)):
        await tuned(receiver)
        ear.play(mast.recording[:ended])
        assert "older" in receiver.diagnosis()
    assert seen == list(range(20))


async def test_bad_use():
    async with sender(Mast()) as sending, sender(Mast(), repeat=True) as repeating:
        with pytest.raises(InputError, match="entered"):
            Feed(sending).send(b"")
        async with Feed(sending) as feed:
            for data in ("text", bytes(65508)):
                with pytest.raises(InputError, match="a datagram holds"):
                    feed.send(data)
            for other, words in [
                (Feed(sending), "one broadcast at a time"),
                (Feed(sending, ["x"]), "not one of"),
                (Feed(repeating), "--repeat is for files"),
            ]:
                with pytest.raises(InputError, match=words):
                    await other.__aenter__()
