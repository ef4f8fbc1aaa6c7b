"""How streams end, and how receivers come late, leave and return."""

import asyncio
import contextlib
import contextvars

import pytest

from inc_proto import (
    DeliveryError,
    InputError,
    Link,
    PeerAbortedError,
    PeerRestartedError,
    PeerTimeoutError,
    ProtocolError,
    Receiver,
    Sender,
    generate_keys,
)
from tests.commands import ANY_PORT

pytestmark = pytest.mark.usefixtures("virtual_time")


@pytest.fixture
async def address():
    """Of a receiver that is not there yet."""
    async with Receiver("a", ANY_PORT) as gone:
        return gone.address


@contextlib.asynccontextmanager
async def endpoints(**options):
    async with (
        Receiver("a", ANY_PORT) as receiver,
        Sender(["a"], receiver.address, **options) as sender,
    ):
        yield sender, receiver


async def exchange(sender, receiver, data, name="a"):
    outgoing, incoming = await sender.open(name), await receiver.accept()
    await outgoing.write(data)
    assert await incoming.read_exactly(len(data)) == data
    return outgoing, incoming


@pytest.mark.parametrize("data", [b"", b"hello", bytes(400_000)], ids=len)
async def test_reading_exactly_what_was_written_confirms_it(data):
    async with endpoints(timeout=20) as (sender, receiver):
        await exchange(sender, receiver, data)
    assert sender.statistics().receivers["a"].state == "done"


async def test_the_receiver_may_leave_first_only_if_it_has_read_everything(address):
    async with Sender(["a"], address) as sender, Receiver("a", address) as receiver:
        await exchange(sender, receiver, b"hello")
    with pytest.raises(DeliveryError, match="having read 5 bytes"):
        async with Sender(["a"], address) as sender, Receiver("a", address) as receiver:
            outgoing, _ = await exchange(sender, receiver, b"hello")
            await outgoing.write(b"!")


async def test_datagrams_that_were_all_taken_end_cleanly():
    async with endpoints(timeout=20) as (sender, receiver):
        (await sender.open_datagrams("a")).send(b"one")
        assert await (await receiver.accept_datagrams()).receive_many() == [b"one"]
    assert sender.statistics().receivers["a"].state == "done"


async def test_a_receiver_that_leaves_before_the_first_datagram_is_a_failure(address):
    with pytest.raises(DeliveryError, match="was stopped"):
        async with (
            Link({"a": address}, delay=0.05) as link,
            Sender(["a"], link.address) as sender,
            Receiver("a", address) as receiver,
        ):
            outgoing, _ = await sender.open_datagrams("a"), await receiver.accept_datagrams()
            outgoing.send(b"never taken")


async def test_a_held_stream_can_still_be_refused_after_its_last_byte():
    async with endpoints() as (sender, receiver):
        outgoing, incoming = await sender.open("a"), await receiver.accept()
        incoming.hold_confirmation()
        await outgoing.write(b"hello")
        closing = asyncio.create_task(outgoing.close())
        await incoming.read_exactly(5)
        await asyncio.sleep(0.1)
        incoming.abort("the hash is wrong")
        with pytest.raises(PeerAbortedError, match="hash"):
            await closing


async def test_bytes_that_nobody_reads_end_in_a_timeout():
    with pytest.raises(TimeoutError, match=r"a read no more of the stream for 1 s"):
        async with endpoints(timeout=1) as (sender, receiver):
            outgoing, _ = await exchange(sender, receiver, b"read")
            await outgoing.write(b"unread")


async def test_a_patient_close_outlasts_the_timeout():
    async with endpoints(timeout=1) as (sender, receiver):
        outgoing, incoming = await exchange(sender, receiver, b"read")
        await outgoing.write(b"later")
        closing = asyncio.create_task(outgoing.close(patient=True))
        await asyncio.sleep(1.6)
        with pytest.raises(InputError, match="yet to confirm"):
            await sender.open("a")
        assert await incoming.read() == b"later"
        await closing


async def test_open_gives_the_live_stream_and_after_its_end_a_new_one():
    async with endpoints() as (sender, receiver):
        for number in range(4):
            outgoing, _ = await exchange(sender, receiver, b"%d" % number)
            assert await sender.open("a") is outgoing
            await outgoing.close() if number % 2 else sender.abort("a")
        assert receiver.statistics().sessions == 4


async def test_a_receiver_comes_late_leaves_and_returns_while_another_is_served(address):
    async with (
        Receiver("b", ANY_PORT) as steady,
        Link({"a": address, "b": steady.address}, channel="loss:0.2") as link,
        Sender(["a", "b"], link.address, timeout=2) as sender,
    ):
        to_b, at_b = await exchange(sender, steady, b"first", "b")
        with pytest.raises(PeerTimeoutError):
            await sender.open("a")
        async with Receiver("a", address) as late:
            outgoing, _ = await exchange(sender, late, b"late")
        with pytest.raises(PeerAbortedError):
            await outgoing.failure()
        async with Receiver("a", address) as returned:
            outgoing, _ = await exchange(sender, returned, b"back")
            returned.hand_over()
        async with Receiver("a", address) as restarted:
            with pytest.raises(PeerRestartedError):
                await outgoing.failure()
            await (await exchange(sender, restarted, b"again"))[0].close()
        await to_b.write(b"last")
        assert await at_b.read_exactly(4) == b"last"
        assert steady.statistics().sessions == 1


async def test_the_standard_librarys_exceptions_catch_ours():
    async with endpoints() as (sender, receiver):
        outgoing, incoming = await sender.open("a"), await receiver.accept()
        await outgoing.write(b"abc")
        closing = asyncio.create_task(outgoing.close())
        with pytest.raises(asyncio.IncompleteReadError) as caught:
            await incoming.read_exactly(5)
        assert (caught.value.partial, caught.value.expected) == (b"abc", 5)
        assert await incoming.read() == b"abc"
        await closing
    async with Sender(["a"], receiver.address, timeout="50ms") as sender:
        with pytest.raises(TimeoutError, match="never answered"):
            await sender.open("a")


async def test_arguments_are_taken_as_people_give_them(tmp_path):
    generate_keys(["a"], tmp_path)
    async with Receiver("a", ("127.0.0.1", 0), key=tmp_path / "a.key", timeout=None) as receiver:
        to = "127.0.0.1", int(receiver.address.rpartition(":")[2])
        options = {"key": str(tmp_path / "sender.key"), "rate": "50M", "timeout": None}
        async with Sender(["a"], to, **options) as sender:
            await exchange(sender, receiver, b"hello")


async def test_a_link_hears_a_wildcard_receiver_that_answers_from_another_address():
    async with Receiver("a", "0.0.0.0:0", insecure=True) as receiver:
        port = receiver.address.rpartition(":")[2]
        async with (
            Link({"a": f"127.0.1.1:{port}"}) as link,
            Sender(["a"], link.address, timeout=10) as sender,
        ):
            await exchange(sender, receiver, b"hello")


@pytest.mark.parametrize("saving", [0, 0.5, 15])
@pytest.mark.parametrize("through_wait_for", [False, True])
async def test_an_abort_after_the_last_byte_is_never_a_success(saving, through_wait_for):
    async def fail_to_save(receiver):
        stream = await asyncio.wait_for(receiver.accept(), 5)
        await (asyncio.wait_for(stream.read(), 5) if through_wait_for else stream.read())
        await asyncio.sleep(saving)
        stream.abort("the disk is full")

    async with endpoints(timeout=20) as (sender, receiver):
        failing = asyncio.create_task(fail_to_save(receiver))
        outgoing = await sender.open("a")
        await outgoing.write(b"the only copy")
        with pytest.raises(PeerAbortedError, match="disk is full"):
            await outgoing.close()
        await failing


async def test_a_relay_that_closes_another_stream_may_still_refuse_its_own():
    async with endpoints() as (sender, receiver), endpoints() as (onward, last):
        outgoing, incoming = await exchange(sender, receiver, b"hello")
        closing = asyncio.create_task(outgoing.close(), context=contextvars.Context())
        await (await exchange(onward, last, b"hello"))[0].close()
        await asyncio.sleep(1)
        incoming.abort("not passed on")
        with pytest.raises(PeerAbortedError, match="not passed on"):
            await closing


@pytest.mark.parametrize("how", ["gather", "wait_for", "drops it", "accepts again"])
async def test_a_reader_that_has_moved_on_need_not_read_the_end(how):
    async def take_one(receiver):
        return await (await receiver.accept()).read_exactly(5)

    async def serve(receiver):
        while stream := await receiver.accept():
            await stream.read_exactly(5)

    async with endpoints(timeout=None) as (sender, receiver), asyncio.timeout(2):
        outgoing = await sender.open("a")
        await outgoing.write(b"hello")
        if how == "gather":
            incoming = await receiver.accept()
            await asyncio.gather(outgoing.close(), incoming.read_exactly(5))
        elif how == "wait_for":
            incoming = await receiver.accept()
            await asyncio.wait_for(incoming.read_exactly(5), 1)
            await asyncio.wait_for(outgoing.close(), 1)
        else:
            reading = asyncio.create_task((take_one if how == "drops it" else serve)(receiver))
            await outgoing.close()
            reading.cancel()
    assert sender.statistics().receivers["a"].state == "done"


async def test_a_reader_that_only_holds_the_stream_is_told_what_is_missing():
    async def hold(receiver):
        stream = await receiver.accept()
        await stream.read_exactly(5)
        await asyncio.Event().wait()

    async with endpoints(timeout=3) as (sender, receiver):
        holding, outgoing = asyncio.create_task(hold(receiver)), await sender.open("a")
        await outgoing.write(b"hello")
        with pytest.raises(PeerTimeoutError, match="must read the end"):
            await outgoing.close()
        holding.cancel()


async def test_an_abort_that_sounds_like_leaving_is_still_a_failure():
    async with endpoints() as (sender, receiver):
        outgoing, incoming = await exchange(sender, receiver, b"hello")
        incoming.abort("the receiver was stopped, having read 5 bytes")
        with pytest.raises(PeerAbortedError):
            await outgoing.close()


@pytest.mark.parametrize("backwards", [False, True])
async def test_a_reader_that_takes_a_few_bytes_a_second_is_waited_for(backwards):
    async def sip(stream):
        taken = b""
        while data := await stream.read(3):
            taken += data
            await asyncio.sleep(0.5)
        return taken

    async with (
        Receiver("a", ANY_PORT, timeout=2) as receiver,
        Sender(["a"], receiver.address, timeout=2) as sender,
    ):
        outgoing, incoming = await sender.open("a"), await receiver.accept()
        if backwards:
            outgoing, incoming = incoming.way_back(), outgoing.way_back()
        await outgoing.write(bytes(60))
        assert (await asyncio.gather(outgoing.close(), sip(incoming)))[1] == bytes(60)


async def test_a_loop_that_polls_with_wait_for_hears_of_a_dead_sender(address):
    async with Receiver("a", address, timeout=2) as receiver, Link({"a": address}) as link:
        async with Sender(["a"], link.address) as sender:
            await sender.open("a")
            incoming, skipped = await receiver.accept(), []
            await link.__aexit__(None, None, None)
            sender.abort("a")
        with pytest.raises(PeerTimeoutError, match="silent"):
            for _ in range(10):
                try:
                    await asyncio.wait_for(incoming.read(), 1)
                except TimeoutError as error:
                    skipped.append(error)
    assert sum(isinstance(error, PeerTimeoutError) for error in skipped) == 1


async def test_a_feed_with_no_datagrams_is_not_an_empty_stream():
    async with endpoints() as (sender, receiver):
        closing = asyncio.create_task((await sender.open_datagrams("a")).close())
        incoming = await receiver.accept()
        await asyncio.sleep(0.1)
        with pytest.raises(ProtocolError, match="datagrams came"):
            await incoming.read()
        with pytest.raises(PeerAbortedError):
            await closing


async def test_after_an_abort_that_came_before_open_a_reader_may_take_its_time():
    async with endpoints(timeout=5) as (sender, receiver):
        (await receiver.accept()).abort("not now")
        await asyncio.sleep(1)
        outgoing, incoming = await sender.open("a"), await receiver.accept()
        await asyncio.sleep(20)
        await outgoing.write(b"xy")
        assert await incoming.read(1) == b"x"
        await asyncio.sleep(20)
        closing = asyncio.create_task(outgoing.close())
        assert [data async for data in incoming] == [b"y"]
        await closing
