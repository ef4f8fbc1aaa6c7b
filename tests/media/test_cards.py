"""The medium wifi: on packet sockets. The cards are TAP devices in a namespace of their own."""

import asyncio
import contextlib
import fcntl
import os
import struct
import subprocess
import uuid
from random import Random

import pytest

from inc_proto import InputError, Key, NetworkError, Receiver, Sender
from inc_proto.wire import wifi
from tools.wifi.lan import empty_namespace, inside

_SET_DEVICE, _SET_LINK_TYPE, _BARE_TAP, _ETHERNET, _RADIOTAP = (
    0x400454CA,
    0x400454CD,
    0x1002,
    1,
    803,
)
KEY, OTHER_KEY = (Key(bytes([n]) * 32, {"a": bytes([n + 1]) * 32}) for n in (1, 3))
DATA = Random(0).randbytes(100_000)


class Air:
    """What one card sends, all the others hear, with the signal that each was given."""

    def __init__(self):
        self.cards, self.sent, self.hears = {}, [], lambda card: True

    def plug(self, name, settings="mtu 2304 up", link_type=_RADIOTAP, signal=-60):
        tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        fcntl.ioctl(tap, _SET_DEVICE, struct.pack("16sH22x", name.encode(), _BARE_TAP))
        fcntl.ioctl(tap, _SET_LINK_TYPE, link_type)
        self.cards[name] = tap, signal
        asyncio.get_running_loop().add_reader(tap, self._carry, name)
        self.set(name, settings)

    def set(self, name, settings):
        subprocess.run(["ip", "link", "set", "dev", name, *settings.split()], check=True)

    def unplug(self, name):
        tap, _ = self.cards.pop(name)
        asyncio.get_running_loop().remove_reader(tap)
        os.close(tap)

    def give(self, name, raw):
        with contextlib.suppress(OSError):  # It is down.
            os.write(self.cards[name][0], raw)

    def _carry(self, source):
        with contextlib.suppress(BlockingIOError):
            while raw := os.read(self.cards[source][0], 4096):
                self.sent.append((source, len(raw)))
                frame, _, mcs, _, _ = wifi.parse_radiotap(raw)
                for name, (_, signal) in self.cards.items():
                    if name != source and self.hears(name):
                        self.give(name, wifi.overheard_header(mcs, signal) + frame)


@pytest.fixture
def namespace(namespaces):
    with empty_namespace(f"inc-{uuid.uuid4().hex[:8]}") as name, inside(name):
        yield


@pytest.fixture
async def air(namespace):
    air = Air()
    air.plug("tx")
    air.plug("rx")
    yield air
    for name in list(air.cards):
        air.unplug(name)


async def carry(to="wifi:tx", listen="wifi:rx", key=KEY, midway=None, **options):
    """Gives both ends' statistics, once the bytes have arrived whole."""

    async def read(receiver):
        stream = await receiver.accept()
        got = await stream.read_exactly(1000)
        if midway:
            await midway()
        resume.set()
        assert got + b"".join([data async for data in stream]) == DATA

    resume = asyncio.Event()
    async with asyncio.timeout(60), Receiver("a", listen, key=key, **options) as receiver:
        async with asyncio.TaskGroup() as group, Sender(["a"], to, key=key, **options) as sender:
            group.create_task(read(receiver))
            stream = await sender.open("a")
            await stream.write(DATA[:10_000])
            await resume.wait()
            await stream.write(DATA[10_000:])
        return sender.statistics(), receiver.statistics()


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.mark.parametrize(
    ("settings", "link_type", "advice"),
    [
        (None, None, "no device card; `iw dev` lists"),
        ("up", _ETHERNET, "not in monitor mode; run: iw dev card del; .* add card type monitor"),
        ("down", _RADIOTAP, "is down; run: ip link set card up"),
        ("mtu 300 up", _RADIOTAP, "MTU of only 300; run: ip link set card mtu 576"),
    ],
)
async def test_an_unfit_card_gets_advice(air, settings, link_type, advice):
    if settings:
        air.plug("card", settings, link_type)
    for end in (Sender(["a"], "wifi:card", key=KEY), Receiver("a", "wifi:rx,card", key=KEY)):
        with pytest.raises(NetworkError, match=advice):
            await end.__aenter__()


@pytest.mark.parametrize(
    "devices", ["", "a,", "a b", "x" * 16, "é" * 9, "a\0", ",".join("abcdefghi")]
)
def test_a_bad_device_name_is_refused(devices):
    with pytest.raises(InputError, match="name 1 to 8 devices"):
        Receiver("a", f"wifi:{devices}", key=KEY)


def test_without_the_capability_one_line_names_it(namespace, start):
    without = "setpriv", "--bounding-set=-net_raw", "--inh-caps=-net_raw"
    command = start("receive", "a", "--listen=wifi:rx", "--insecure", "--out=a", prefix=without)
    command.fails(1, "CAP_NET_RAW")


def test_a_card_needs_a_key():
    with pytest.raises(InputError, match="give --key"):
        Receiver("a", "wifi:rx")


@pytest.mark.parametrize(("sending", "hearing"), [(2304, 1500), (1500, 2304), (9000, 576)])
async def test_frames_fill_the_senders_mtu(air, sending, hearing):
    air.set("tx", f"mtu {sending}")
    air.set("rx", f"mtu {hearing}")
    sender, receiver = await carry()
    assert 0 <= min(sending, 2304) - max(size for _, size in air.sent) < 32
    assert sender.receivers["a"].signal == receiver.signal == -60


async def test_a_replugged_card_is_taken_up_once_it_is_fit(air, caplog):
    async def replug():
        for name in ("tx", "rx"):
            air.unplug(name)
            air.plug(name, "up")
        await until(lambda: "tx has an MTU of only 1500" in caplog.text)
        for name in ("tx", "rx"):
            air.set(name, "mtu 2304")

    await carry(midway=replug)
    assert caplog.text.count("the card is back") == 2


async def test_a_card_can_be_awaited(air, caplog):
    carrying = asyncio.create_task(carry(listen="wifi:late", wait_for_network=True))
    await until(lambda: "waiting for the card" in caplog.text)
    air.plug("late")
    await carrying


async def test_several_cards_hear_as_one_and_stand_in_for_each_other(air):
    air.plug("rx2", signal=-50)
    air.plug("tx2")

    async def unplug_the_first():
        air.hears = lambda card: card != ("rx", "rx2", "both hear")[len(air.sent) % 3]
        air.set("tx", "down")

    sender, receiver = await carry("wifi:tx,tx2", "wifi:rx,rx2", midway=unplug_the_first)
    assert {source for source, _ in air.sent} == {"tx", "tx2", "rx"}
    assert sender.dropped + receiver.dropped < 8  # Of some 25 that came twice.
    assert receiver.loss < 0.2 and receiver.sessions == 1


async def test_another_keys_link_on_the_channel_is_not_even_read(air, monkeypatch):
    both = await asyncio.gather(carry(), carry(key=OTHER_KEY))
    assert [receiver.wrong_key for _, receiver in both] == [0, 0]
    async with Receiver("a", "wifi:rx", key=KEY) as receiver:
        read = []
        monkeypatch.setattr(receiver.medium, "receive", lambda raw, *_: (read.extend(raw), None))
        ours, theirs = wifi.link_name(KEY.group), wifi.link_name(OTHER_KEY.group)
        long_header = struct.pack("<2xH296x", 300)
        for link, uplink in ((theirs, False), (ours, True), (ours, False)):
            air.give("rx", raw := long_header + wifi.dot11_header(link, uplink, wifi.Notes(0)))
        await until(lambda: read)
        assert read == [raw]


@pytest.mark.parametrize("one_way", [False, True])
async def test_malformed_frames_are_counted_and_dropped(air, one_way):
    header = wifi.dot11_header(wifi.link_name(KEY.group), False, wifi.Notes(0))
    plain = wifi.overheard_header(0, -60)
    malformed = [
        b"\1" + plain[1:] + header + b"of another version",
        bytes.fromhex("00000800 ffffffff") + header + b"bitmaps without end",
        bytes.fromhex("00000900 02000000 50") + header + b"with a wrong checksum",
        plain + header,
        plain + b"\x80" + header[1:] + b"a beacon",
        plain + header + b"junk",
    ]
    async with Receiver("a", "wifi:rx", key=KEY, one_way=one_way) as receiver:
        for raw in malformed:
            air.give("rx", raw)
        await until(lambda: receiver.statistics().dropped == len(malformed))
    assert not air.sent
