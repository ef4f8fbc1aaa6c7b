"""The delay of TCP's ACKs, and the moderated event loop: what they let pass, and in which order."""

import asyncio
import socket

from inc_proto.cli.moderation import loop_for
from inc_proto.tunnel.ack_delay import AckDelay
from tools.fuzz.tunnel import ip_packet, tcp_packet, train

ENDS = "10.99.0.2", "10.99.0.1"
ACK, DATA, TRAIN = tcp_packet(*ENDS), tcp_packet(*ENDS, b"data"), train(*ENDS, 3000)


def delayed(loss, longest=0.2):
    sent = []
    return AckDelay(longest, lambda: loss, lambda *each: sent.append(each)), sent


async def test_only_tcp_waits_and_it_stays_in_order():
    delay, sent = delayed(0.3)
    held, free = [(ACK, 1), (TRAIN, 1), (DATA, 1)], [(ip_packet(*ENDS), 4)]
    for each in held + free:
        delay.send(*each)
    assert sent == free
    while len(sent) < 4:
        await asyncio.sleep(0.01)
    assert sent == free + held


async def test_nothing_waits_on_a_clean_link():
    delay, sent = delayed(0.01)
    delay.send(ACK, 1)
    assert sent == [(ACK, 1)]


async def test_the_packets_held_are_bounded():
    delay, sent = delayed(0.3, 100)
    for _ in range(1030):
        delay.send(ACK, 1)
    assert len(sent) == 6


def test_a_task_that_never_waits_does_not_keep_the_loop_from_its_sockets():
    async def spin():
        while True:
            await asyncio.sleep(0)

    async def exchange():
        loop, spinning = asyncio.get_running_loop(), asyncio.create_task(spin())
        near, far = socket.socketpair()
        with near, far:
            far.setblocking(False)
            for number in range(30):
                loop.call_later(0.001, near.send, bytes([number]))
                assert await loop.sock_recv(far, 1) == bytes([number])
        spinning.cancel()

    with asyncio.Runner(loop_factory=loop_for("127.0.0.1:9000")) as runner:
        runner.run(exchange())
