"""A hub and a spoke on loopback. A pair of sockets stands in for each device."""

import asyncio
import contextlib
import socket
import struct
import time

import pytest

from inc_proto import Receiver, Sender, generate_keys
from inc_proto.tunnel.device import Device
from inc_proto.tunnel.hub import Hub
from inc_proto.tunnel.spoke import Spoke
from tools.fuzz.tunnel import PLAN, SPOKES, ip_packet, tcp_packet

HUB, ALICE, BOB = "10.99.0.1", "10.99.0.2", "10.99.0.3"
NO_OFFLOAD = bytes(10)


class Host:
    def __init__(self, end, kernel):
        self.end, self._kernel = end, kernel

    async def send(self, packet, offload=NO_OFFLOAD):
        await asyncio.get_running_loop().sock_sendall(self._kernel, offload + packet)

    async def receive(self):
        receiving = asyncio.get_running_loop().sock_recv(self._kernel, 2000)
        return (await asyncio.wait_for(receiving, 30)).removeprefix(NO_OFFLOAD)


@contextlib.asynccontextmanager
async def running(make):
    ours, kernel = socket.socketpair(type=socket.SOCK_DGRAM)
    with ours, kernel:
        kernel.setblocking(False)
        end = make(Device("test", ours.fileno()))
        task = asyncio.create_task(end.run())
        try:
            yield Host(end, kernel)
        finally:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task


@pytest.fixture
def address():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()


def a_hub(address, **options):
    return running(lambda device: Hub(Sender(SPOKES, address), PLAN, device, **options))


def a_spoke(address, **options):
    return running(lambda device: Spoke(Receiver("alice", address, **options), device))


async def exchange(hub, alice):
    for near, far, ends in ((hub, alice, (HUB, ALICE)), (alice, hub, (ALICE, HUB))):
        packets = [ip_packet(*ends, b"port" + bytes([n]) * 1476) for n in range(5)]
        for packet in packets:
            await near.send(packet)
        assert [await far.receive() for _ in packets] == packets


async def test_full_packets_cross_in_order_and_either_end_may_come_back(address):
    async with a_hub(address) as hub:
        for _ in range(2):
            async with a_spoke(address) as alice:
                await exchange(hub, alice)
        status = hub.end.status()
    assert (status.peers["alice"].connections, status.peers["bob"].up) == (2, False)
    assert status.peers["alice"].received_bytes == 10 * 1500
    async with a_spoke(address) as alice:
        for _ in range(2):
            async with a_hub(address) as hub:
                await exchange(hub, alice)
            while alice.end.status().peers["hub"].up:
                await asyncio.sleep(0.01)


async def test_a_new_spoke_gets_the_last_tcp_segment_again_but_no_other_packet(address):
    segment, datagram = tcp_packet(HUB, ALICE, b"retry"), ip_packet(HUB, ALICE)
    async with a_hub(address) as hub:
        async with a_spoke(address) as alice:
            await exchange(hub, alice)
            for packet in (datagram, segment):
                await hub.send(packet)
                assert await alice.receive() == packet
        async with a_spoke(address) as alice:
            assert await alice.receive() == segment
            await exchange(hub, alice)


async def test_bad_packets_from_a_spoke_are_counted_and_dropped(address, caplog):
    good = ip_packet("192.168.7.9", HUB)
    spoofed = [ip_packet(source, HUB) for source in (BOB, HUB, "198.51.100.1")]
    bad = [b"junk", good[:-1], *spoofed, ip_packet("fd99::3", "fd99::1"), ip_packet(ALICE, ALICE)]
    async with a_hub(address) as hub, Receiver("alice", address) as receiver:
        out = (await receiver.accept_datagrams()).way_back()
        for packet in (*bad, good):
            out.send(packet)
        assert await hub.receive() == good
        dropped = hub.end.status().peers["alice"].dropped
    assert {reason: count for reason, count in dropped.items() if count} == {
        "malformed": 2,
        "spoofed": 4,
        "unroutable": 1,
    }
    assert caplog.text.count("is not among its addresses") == 1


@pytest.mark.usefixtures("virtual_time")
async def test_a_spoke_that_ends_only_its_way_back_is_called_again(address):
    packet = ip_packet(ALICE, HUB)
    async with a_hub(address) as hub, Receiver("alice", address) as receiver:
        await (await receiver.accept_datagrams()).way_back().close()
        (await asyncio.wait_for(receiver.accept_datagrams(), 10)).way_back().send(packet)
        assert await hub.receive() == packet


async def test_a_spoke_drops_malformed_packets_from_its_hub(address):
    async with a_spoke(address) as alice, Sender(["alice"], address) as sender:
        out = await sender.open_datagrams("alice")
        out.send(b"junk")
        out.send(ip_packet(HUB, ALICE))
        assert await alice.receive() == ip_packet(HUB, ALICE)
        assert alice.end.status().peers["hub"].dropped["malformed"] == 1
        sender.abort("alice")


async def test_without_relay_the_hubs_kernel_gets_packets_between_spokes(address):
    async with a_hub(address, relay=False) as hub, a_spoke(address) as alice:
        await alice.send(ip_packet(ALICE, BOB))
        assert await hub.receive() == ip_packet(ALICE, BOB)


@pytest.mark.parametrize(("pause", "stale"), [(3, 0), (6, 5)])
async def test_what_the_kernel_queued_during_a_long_pause_is_dropped(
    address, monkeypatch, pause, stale
):
    old, fresh = ip_packet(HUB, ALICE, b"port old"), ip_packet(HUB, ALICE, b"port new")
    async with a_hub(address) as hub, a_spoke(address) as alice:
        await exchange(hub, alice)
        for _ in range(5):
            await hub.send(old)  # It does not yield to the loop.
        monkeypatch.setattr(time, "monotonic", lambda real=time.monotonic: real() + pause)
        await asyncio.sleep(0.01)
        await hub.send(fresh)
        assert [await alice.receive() for _ in range(6 - stale)] == [old] * (5 - stale) + [fresh]
        assert hub.end.status().dropped["stale"] == stale


@pytest.mark.usefixtures("virtual_time")
async def test_an_idle_minute_is_no_pause(address):
    async with a_hub(address) as hub, a_spoke(address) as alice:
        await asyncio.sleep(60)
        await exchange(hub, alice)
        assert hub.end.status().dropped["stale"] == alice.end.status().dropped["stale"] == 0


async def test_more_segments_than_a_train_holds_cross_as_several(address):
    data = bytes(range(250)) * 8
    async with a_hub(address) as hub, a_spoke(address) as alice:
        await hub.send(tcp_packet(HUB, ALICE, data), struct.pack("=BBHHHH", 1, 1, 0, 100, 20, 16))
        trains = [await alice.receive() for _ in range(3)]
    assert [train[50:] for train in trains] == [data[:800], data[800:1600], data[1600:]]


async def test_only_the_newest_packets_wait_for_an_absent_spoke(address):
    packets = [ip_packet(HUB, ALICE, b"port" + bytes([n])) for n in range(70)]
    async with a_hub(address) as hub:
        for packet in (ip_packet(HUB, "10.99.0.77"), *packets):
            hub.end.take_from_device(packet)
        async with a_spoke(address) as alice:
            assert await alice.receive() == packets[6]
        status = hub.end.status()
    assert (status.peers["alice"].dropped["down"], status.dropped["unroutable"]) == (6, 1)


@pytest.mark.usefixtures("virtual_time")
async def test_a_hub_waits_beyond_any_timeout_and_says_so_once(address, caplog):
    async with a_hub(address) as hub:
        await asyncio.sleep(200)
        async with a_spoke(address) as alice:
            await exchange(hub, alice)
    assert caplog.text.count("alice never answered") == 1


@pytest.mark.usefixtures("virtual_time")
async def test_a_spoke_with_another_key_says_so_once(address, caplog, tmp_path):
    generate_keys(["alice"], tmp_path)
    async with a_hub(address), a_spoke(address, key=tmp_path / "alice.key"):
        await asyncio.sleep(35)
    assert caplog.text.count("no hub: one was heard that uses another key") == 1
