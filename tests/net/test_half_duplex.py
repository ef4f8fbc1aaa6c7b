"""The half-duplex link as programs use it, with plain sockets for stations."""

import asyncio
import contextlib
import socket

import pytest

from inc_proto import InputError, Link
from inc_proto.wire.extension import ExtendedKind
from inc_proto.wire.frames import Kind
from tests.net.test_link import carried_through

pytestmark = pytest.mark.usefixtures("virtual_time")

# With 42 bytes of headers, these take 0.1 s and 0.05 s at 9600 bit/s.
FRAME = bytes([ExtendedKind.RETURN_ACK]).ljust(78, b"\0")
ACK = bytes([Kind.ACK]).ljust(18, b"\0")


def drained(sock):
    found = []
    with contextlib.suppress(BlockingIOError):
        while True:
            found.append(sock.recv(2000))
    return found


@pytest.fixture
async def radio():
    with contextlib.ExitStack() as stack:
        stations = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(3)]
        for sock in stations:
            sock.bind(("127.0.0.1", 0))
        receivers = {"a": stations[1].getsockname(), "b": stations[2].getsockname()}
        async with Link(receivers, rate=9600, half_duplex="300ms") as link:
            for sock in stations:
                sock.connect(("127.0.0.1", int(link.address.rpartition(":")[2])))
                sock.setblocking(False)
            yield link, *stations


async def test_a_burst_shares_one_key_up_and_an_ack_takes_airtime(radio):
    link, sender, a, b = radio
    for _ in range(5):
        sender.send(FRAME)
    await asyncio.sleep(60)
    assert drained(a) == drained(b) == [FRAME] * 5
    a.send(ACK)
    await asyncio.sleep(60)
    assert (drained(sender), drained(b)) == ([ACK], [])
    found = link.statistics()
    assert (found.key_ups, found.collisions) == (2, 0)
    assert found.downlink_seconds == pytest.approx(0.3 + 5 * 0.1)
    assert found.uplink_seconds == pytest.approx(0.3 + 0.05)


async def test_each_collision_is_counted_and_loses_both_frames(radio):
    link, sender, a, b = radio
    sender.send(FRAME)
    await asyncio.sleep(60)
    arrived = []
    for _ in range(100):
        a.send(ACK)
        b.send(ACK)
        await asyncio.sleep(60)
        arrived.append(len(drained(sender)))
    found = link.statistics()
    assert set(arrived) == {0, 2}
    assert (found.key_ups, found.collisions) == (201, 2 * arrived.count(0))
    assert found.uplink_seconds == pytest.approx(200 * 0.35)


async def test_a_transfer_crosses_it_with_no_slot_announced():
    link, sender = await carried_through(channel="two-state", rate="10M", half_duplex="1ms")
    assert link.collisions > 0
    assert "Premixing" not in sender.operations  # It needs to know each slot's state.
    on_air = link.key_ups * 0.001 + 8 * (link.downlink_bytes + link.uplink_bytes) / 10e6
    assert link.downlink_seconds + link.uplink_seconds == pytest.approx(on_air, rel=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"half_duplex": 0.3}, "needs a rate"),
        ({"half_duplex": 0.3, "rate": 299}, "300 to"),
        ({"half_duplex": 11, "rate": 9600}, "turnaround must be 0 to 10"),
        ({"half_duplex": True, "rate": 9600}, "turnaround time"),
    ],
)
async def test_bad_arguments_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        Link({"a": "127.0.0.1:9"}, **options)
