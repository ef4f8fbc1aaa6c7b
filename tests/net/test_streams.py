"""The stream API over real sockets, on both transports."""

import asyncio
import contextlib
import errno
import itertools
import socket
from random import Random

import pytest

import inc_proto
from inc_proto import (
    DeliveryError,
    InputError,
    PeerAbortedError,
    PeerRestartedError,
    PeerTimeoutError,
    Receiver,
    Sender,
)
from tests.commands import ANY_PORT

pytestmark = pytest.mark.usefixtures("transport")
DATA = Random(0).randbytes(1_000_000)


@contextlib.asynccontextmanager
async def streams(listen=ANY_PORT, **options):
    async with (
        Receiver("a", listen) as receiver,
        Sender(["a"], receiver.address, **options) as sender,
    ):
        yield await asyncio.gather(sender.open("a"), receiver.accept())


async def carry(outgoing, incoming, data):
    async def read_all():
        return b"".join([piece async for piece in incoming])

    await outgoing.write(data)
    assert (await asyncio.gather(outgoing.close(), read_all()))[1] == data


@pytest.mark.parametrize("listen", [ANY_PORT, "[::1]:0"])
@pytest.mark.parametrize("mtu", [576, 9000])
async def test_bytes_arrive_in_order(listen, mtu):
    try:
        async with streams(listen, mtu=mtu) as (outgoing, incoming):
            await carry(outgoing, incoming, DATA)
    except inc_proto.NetworkError as error:
        if "cannot listen on [::1]" not in str(error):
            raise
        pytest.skip("this host has no IPv6 loopback")


async def test_each_small_write_arrives_without_waiting_for_more():
    async with streams() as (outgoing, incoming):
        for number in range(20):
            await outgoing.write(b"%02d" % number)
            assert await incoming.read_exactly(2) == b"%02d" % number
        await carry(outgoing, incoming, b"")
        with pytest.raises(InputError, match="closed"):
            await outgoing.write(b"more")


async def test_a_paused_reader_stops_the_writer_and_a_cancelled_write_loses_nothing():
    async with streams(mtu=576) as (outgoing, incoming):
        written = 0
        with contextlib.suppress(TimeoutError):
            while written < 30:
                await asyncio.wait_for(outgoing.write(DATA), 1)
                written += 1
        assert written <= 11
        for _ in range(written):
            assert await incoming.read_exactly(len(DATA)) == DATA
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(incoming.read(), 0.05)
        await carry(outgoing, incoming, b"the end")


async def test_misuse_is_refused_and_leaves_the_stream_whole():
    sender, receiver = Sender(["a"], "127.0.0.1:9"), Receiver("a", ANY_PORT)
    for call in (
        sender.open("a"),
        inc_proto.send_files(sender, {"a": __file__}),
        receiver.accept(),
        receiver.first_key_fits(),
    ):
        with pytest.raises(InputError, match="async with"):
            await call
    for endpoint in (sender, receiver):
        with pytest.raises(InputError, match="async with"):
            endpoint.statistics()
    async with streams() as (outgoing, incoming):
        for call in (outgoing.write(5), outgoing.write("text"), incoming.read_exactly(-1)):
            with pytest.raises(InputError):
                await call
        await carry(outgoing, incoming, b"whole")


async def test_a_receivers_reason_reaches_the_sender():
    async with streams() as (outgoing, incoming):
        incoming.abort("not today")
        with pytest.raises(PeerAbortedError, match="a gave up: not today"):
            await outgoing.close()


async def test_leaving_the_block_reports_a_stream_that_was_not_read():
    with pytest.raises(DeliveryError) as caught:
        async with streams() as (outgoing, incoming):
            await outgoing.write(b"unread")
            incoming.abort("busy")
    assert isinstance(caught.value.failures["a"], PeerAbortedError)


async def test_cancelling_a_sender_is_an_error_for_the_reader_not_an_end():
    async def write_for_ever(to):
        async with Sender(["a"], to) as sender:
            await (await sender.open("a")).write(b"start")
            await asyncio.Event().wait()

    async with Receiver("a", ANY_PORT) as receiver:
        writing = asyncio.create_task(write_for_ever(receiver.address))
        incoming = await receiver.accept()
        assert await incoming.read() == b"start"
        writing.cancel()
        with pytest.raises(PeerAbortedError):
            await incoming.read()
        await asyncio.wait([writing])
    assert writing.cancelled()
    assert len(asyncio.all_tasks()) == 1


async def test_a_closed_port_is_waited_for_and_then_timed_out():
    async with Receiver("a", ANY_PORT) as gone:
        address = gone.address
    async with Sender(["a", "b"], address, timeout=2) as sender:
        await asyncio.sleep(0.1)
        async with Receiver("a", address) as receiver:
            await carry(*await asyncio.gather(sender.open("a"), receiver.accept()), b"late")
            with pytest.raises(PeerTimeoutError, match="b never answered"):
                await sender.open("b")


async def test_a_tiny_socket_buffer_slows_it_down_and_loses_nothing(monkeypatch):
    monkeypatch.setattr("inc_proto.media.udp.sockets.RECEIVE_BUFFER", 4096)
    async with streams() as (outgoing, incoming):
        await carry(outgoing, incoming, DATA)


@pytest.mark.parametrize("code", [errno.ENOBUFS, errno.EAGAIN, errno.EIO, errno.EHOSTUNREACH])
async def test_errors_from_the_kernel_lose_nothing(monkeypatch, code):
    calls = itertools.count()

    def failing(real):
        def method(self, *arguments):
            if next(calls) % 5 == 0:
                raise OSError(code, "injected")
            return real(self, *arguments)

        return method

    for name in ("sendto", "sendmsg"):
        monkeypatch.setattr(socket.socket, name, failing(getattr(socket.socket, name)))
    async with streams() as (outgoing, incoming):
        await carry(outgoing, incoming, DATA)
    assert next(calls) > 10


def test_a_delivery_error_names_each_receiver_once():
    reasons = {"a": "a timed out", "b": "b timed out", "c": "c: its MTU is low", "d": "no room"}
    error = DeliveryError({name: inc_proto.TransferError(text) for name, text in reasons.items()})
    assert str(error) == "a, b timed out; c: its MTU is low; d: no room"


def test_every_public_name_loads():
    assert all(callable(getattr(inc_proto, name)) for name in inc_proto.__all__)
    assert issubclass(PeerRestartedError, inc_proto.TransferError)
