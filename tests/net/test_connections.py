"""Two-way streams, used as code that was written for `asyncio.open_connection` uses them."""

import asyncio
import contextlib
import ssl
from random import Random

import pytest

from inc_proto import DeliveryError, InputError, Key, Link, Receiver, Sender
from tests.commands import ANY_PORT
from tests.net.neighbour import forging_neighbour

DATA = Random(0).randbytes(600_000)


@contextlib.asynccontextmanager
async def endpoints(channel="loss:0", timeout=20):
    async with (
        Receiver("a", ANY_PORT, timeout=timeout) as receiver,
        Link({"a": receiver.address}, channel=channel) as link,
        Sender(["a"], link.address, timeout=timeout) as sender,
    ):
        yield sender, receiver


@contextlib.asynccontextmanager
async def ours(**options):
    async with endpoints(**options) as (sender, receiver):
        yield await sender.open_connection("a"), await receiver.accept_connection()


@contextlib.asynccontextmanager
async def tcp():
    accepted = asyncio.Queue()
    server = await asyncio.start_server(lambda *pair: accepted.put_nowait(pair), "127.0.0.1", 0)
    async with server:
        ends = await asyncio.open_connection(*server.sockets[0].getsockname()), await accepted.get()
        yield ends
        for _, writer in ends:
            writer.close()


@pytest.fixture(params=["tcp", "from the sender", "from the receiver"])
def connect(request):
    """Each test must hold over TCP too, which shows that it asks only for what TCP gives."""

    @contextlib.asynccontextmanager
    async def connect():
        async with tcp() if request.param == "tcp" else ours(channel="loss:0.2") as ends:
            yield ends[::-1] if request.param == "from the receiver" else ends

    return connect


async def test_lines_go_to_and_fro(connect):
    async with connect() as ((reader, writer), (far_reader, far_writer)):
        assert (type(reader), type(writer)) == (asyncio.StreamReader, asyncio.StreamWriter)
        for number in range(5):
            writer.writelines([b"ask ", b"%d\n" % number])
            far_writer.write((await far_reader.readline()).upper())
            assert await reader.readuntil(b"\n") == b"ASK %d\n" % number


async def test_an_echo_that_outgrows_every_buffer_of_asyncios(connect):
    async def echo(reader, writer):
        while data := await reader.read(10_000):
            writer.write(data)
            await writer.drain()
        writer.close()
        await writer.wait_closed()

    async with connect() as ((reader, writer), far):
        writer.write(DATA)
        writer.write_eof()
        assert (await asyncio.gather(reader.read(), echo(*far)))[0] == DATA


async def test_the_answer_may_follow_the_end_of_the_question(connect):
    async with connect() as ((reader, writer), (far_reader, far_writer)):
        writer.write(b"question")
        writer.write_eof()
        assert await far_reader.read() == b"question"
        await asyncio.sleep(0.1)
        far_writer.write(b"answer")
        far_writer.close()
        assert await reader.read() == b"answer"
        assert reader.at_eof()


async def test_closing_delivers_what_was_written_and_does_not_wait_for_the_peer_to_close(connect):
    async with connect() as ((_, writer), (far_reader, _)):
        writer.write(b"abc")
        writer.close()
        assert writer.is_closing()
        await writer.wait_closed()
        with pytest.raises(asyncio.IncompleteReadError) as caught:
            await far_reader.readexactly(4)
        assert caught.value.partial == b"abc"


async def test_writing_to_a_peer_that_has_gone_is_a_connection_error(connect):
    async def write_on(writer):
        for _ in range(2000):
            writer.write(b"anyone?")
            await writer.drain()
            await asyncio.sleep(0.005)

    async with connect() as ((_, writer), (_, far_writer)):
        far_writer.transport.abort()
        with pytest.raises(ConnectionError):
            await write_on(writer)


async def test_one_connection_follows_another_without_waiting_for_its_close():
    async with endpoints("loss:0.2") as (sender, receiver):
        for number in range(3):
            reader, writer = await sender.open_connection("a")
            with pytest.raises(InputError, match="open already"):
                await sender.open_connection("a")
            far_reader, far_writer = await receiver.accept_connection()
            writer.write(b"%d" % number)
            far_writer.write(await far_reader.readexactly(1))
            assert await reader.readexactly(1) == b"%d" % number
            writer.close()


@pytest.mark.usefixtures("virtual_time")
async def test_leaving_reports_what_could_not_be_delivered_and_leaves_no_task():
    with pytest.raises(DeliveryError, match="read no more"):
        async with ours(timeout=1.5) as ((_, writer), _):
            writer.write(DATA * 3)
    await asyncio.sleep(0)
    assert len(asyncio.all_tasks()) == 1


@pytest.mark.usefixtures("virtual_time")
@pytest.mark.parametrize("channel", ["loss:0", "loss:0.5"])
async def test_a_connection_that_is_accepted_after_its_close_is_still_confirmed(channel):
    async with endpoints(channel, timeout=5) as (sender, receiver):
        _, writer = await sender.open_connection("a")
        writer.write(b"report")
        writer.close()
        await asyncio.sleep(0.5)
        far_reader, _ = await receiver.accept_connection()
        assert await far_reader.read() == b"report"
        await writer.wait_closed()


async def test_a_neighbours_forgery_is_no_success():
    key = Key.generate(["a", "b"])
    async with (
        Receiver("a", ANY_PORT, key=key) as receiver,
        forging_neighbour(receiver.address, key.for_receiver("b"), lambda: True) as neighbour,
        Sender(["a"], neighbour.address, key=key) as sender,
    ):
        _, writer = await sender.open_connection("a")
        far_reader, _ = await receiver.accept_connection()
        writer.write(b"an order")
        writer.close()
        for call in (writer.wait_closed, far_reader.read):
            with pytest.raises(ConnectionResetError, match="tampered"):
                await call()


async def test_start_tls_says_why_it_is_not_supported():
    async with ours() as ((_, writer), _):
        with pytest.raises(TypeError, match="encrypted by its own keys"):
            await writer.start_tls(ssl.create_default_context())
