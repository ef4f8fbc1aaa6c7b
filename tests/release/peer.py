"""One end of a conversation, in the public API alone, so that it runs on any tree.

    peer.py receive KIND           It prints its address first.
    peer.py send KIND ADDRESS

An end that has seen all it should prints its statistics.
"""

import asyncio
import json
import sys
from random import Random

from inc_proto import PeerAbortedError, Receiver, Sender

DATA = Random(0).randbytes(100_000)
DATAGRAMS = [Random(size).randbytes(size) for size in (0, 1, 20_000, *range(1300, 1500, 5))]
REASON = "the shelf is full"


async def read_all(stream):
    return b"".join([data async for data in stream])


async def send_bytes(sender):
    stream = await sender.open("a")
    await stream.write(DATA)
    await stream.close()


async def receive_bytes(receiver):
    assert await read_all(await receiver.accept()) == DATA


async def send_refused(sender):
    stream = await sender.open("a")
    try:
        await stream.write(DATA)
        await stream.close()
    except PeerAbortedError as error:
        assert REASON in str(error)
    else:
        raise AssertionError("a refused stream was confirmed")


async def receive_refused(receiver):
    stream = await receiver.accept()
    await stream.read_exactly(len(DATA) - 1)
    stream.abort(REASON)


async def send_way_back(sender):
    stream = await sender.open("a")
    answer = stream.way_back()
    await stream.write(DATA)
    assert await read_all(answer) == DATA[::-1]
    await stream.close()


async def receive_way_back(receiver):
    stream = await receiver.accept()
    answer = stream.way_back()
    await answer.write((await stream.read_exactly(len(DATA)))[::-1])
    await answer.close()
    assert await stream.read() == b""


async def send_connection(sender):
    reader, writer = await sender.open_connection("a")
    writer.write(DATA)
    writer.write_eof()
    assert await reader.read() == DATA[::-1]
    writer.close()
    await writer.wait_closed()


async def receive_connection(receiver):
    reader, writer = await receiver.accept_connection()
    writer.write((await reader.read())[::-1])
    writer.close()
    await writer.wait_closed()


async def send_datagrams(sender):
    flow = await sender.open_datagrams("a")
    echoes, heard = flow.way_back(), []
    for datagram in DATAGRAMS:
        flow.send(datagram, lane=7)
    while len(heard) < len(DATAGRAMS):
        heard += await echoes.receive_many()
    assert heard == DATAGRAMS
    await flow.close()


async def receive_datagrams(receiver):
    flow = await receiver.accept_datagrams()
    echoes = flow.way_back()
    async for datagram in flow:
        echoes.send(datagram)
    assert flow.counts.delivered == len(DATAGRAMS)


async def main(role, kind, address="127.0.0.1:0"):
    async with Sender(["a"], address) if role == "send" else Receiver("a", address) as end:
        if role == "receive":
            print(f"a is listening on {end.address}", file=sys.stderr, flush=True)
        await globals()[f"{role}_{kind}"](end)
    print(json.dumps(end.statistics(), default=vars))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
