"""What someone with no key gets from recording the frames, and from sending them again."""

import asyncio
import contextlib
import zlib
from random import Random

import pytest

from inc_proto import Key, Receiver, Sender, receive_files, send_files
from inc_proto.limits import MAX_PARCEL_BYTES
from inc_proto.wire import datagrams, noise, records
from inc_proto.wire.data import parse_data
from inc_proto.wire.extension import ExtendedKind, parse_numbered
from inc_proto.wire.frames import Kind
from tests.commands import ANY_PORT

ALICE, BOB = "alice-on-the-roof", "bob-in-the-cellar"
KEY = Key.generate([ALICE, BOB])
SECRET = b"meet at the old mill"


class Recorder(asyncio.DatagramProtocol):
    """It stands for the medium: it passes each frame on, and keeps a copy."""

    def __init__(self):
        self.receivers, self.withheld_kinds = [], ()
        self.down, self.up = [], []

    def connection_made(self, transport):
        self._transport = transport
        self.address = transport.get_extra_info("sockname")

    def datagram_received(self, frame, source):
        if source in self.receivers:
            self.up.append(frame)
            self._transport.sendto(frame, self._sender)
        else:
            self._sender = source
            self.down.append(frame)
            self.play([frame] * (frame[0] not in self.withheld_kinds))

    def play(self, frames):
        for frame in frames:
            for receiver in self.receivers:
                self._transport.sendto(frame, receiver)

    def take(self, kind):
        taken, self.down = [frame for frame in self.down if frame[0] == kind], []
        return taken

    @contextlib.asynccontextmanager
    async def receiver(self, name=ALICE):
        async with Receiver(name, ANY_PORT, key=KEY.for_receiver(name)) as receiver:
            self.receivers.append(("127.0.0.1", int(receiver.address.rpartition(":")[2])))
            yield receiver

    def sender(self, *names):
        return Sender(names or [ALICE], self.address, key=KEY, rate="100M")


@pytest.fixture
async def medium():
    loop = asyncio.get_running_loop()
    transport, recorder = await loop.create_datagram_endpoint(Recorder, ("127.0.0.1", 0))
    with contextlib.closing(transport):
        yield recorder


async def carried(sender, receiver, data, meanwhile=lambda: None):
    async def read(stream):
        return b"".join([piece async for piece in stream])

    outgoing, incoming = await sender.open(ALICE), await receiver.accept()
    meanwhile()
    await outgoing.write(data)
    return (await asyncio.gather(read(incoming), outgoing.close()))[0]


def share_left_by_compression(pieces):
    joined = b"".join(pieces)
    return len(zlib.compress(joined, 9)) / len(joined)


async def test_a_recording_shows_no_content_no_name_and_no_report(medium, tmp_path):
    file = tmp_path / "plans-for-monday"
    file.write_bytes(b"".join(SECRET + Random(n).randbytes(20) for n in range(50_000)))
    async with medium.receiver() as receiver, medium.sender() as sender:
        await asyncio.gather(
            send_files(sender, {ALICE: file}), receive_files(receiver, tmp_path / "out")
        )
        outgoing = await sender.open_datagrams(ALICE)
        incoming = await receiver.accept_datagrams()
        outgoing.send(SECRET)
        incoming.way_back().send(SECRET)
        assert await incoming.receive_many() == await outgoing.way_back().receive_many() == [SECRET]
    assert (tmp_path / "out" / file.name).read_bytes() == file.read_bytes()
    recording = b"".join(medium.down + medium.up)
    assert not any(text in recording for text in (SECRET, file.name.encode(), ALICE.encode()))
    # Reports on a clean link are nearly alike, so in the clear they would shrink.
    reports = [frame[6:-16] for frame in medium.up if frame[0] == Kind.ACK]
    assert len(reports) > 5 and share_left_by_compression(reports) > 0.99


@pytest.mark.usefixtures("virtual_time")
async def test_each_stream_has_its_own_keys_and_takes_no_frame_of_another(medium):
    recordings = []
    async with medium.sender() as sender:
        for _ in range(2):  # As after a restart, when a transfer resumes.
            async with medium.receiver() as receiver:
                for _ in range(2):
                    assert await carried(sender, receiver, bytes(5000)) == bytes(5000)
                    recordings.append(medium.take(Kind.DATA))
                old = [frame for recording in recordings for frame in recording]
                new = await carried(sender, receiver, SECRET, lambda old=old: medium.play(old))
                assert new == SECRET
                medium.take(Kind.DATA)
    # The same zeros under the same key would be the same bytes.
    beginnings = {parse_data(recording[0]).payload[:100] for recording in recordings}
    assert len(beginnings) == 4


@pytest.mark.usefixtures("virtual_time")
@pytest.mark.parametrize(("seconds", "sessions"), [(5, 1), (180, 0)])
@pytest.mark.parametrize("reminders", [1, 2, 3, 10])
async def test_a_missed_handshake_is_void_within_three_minutes(
    medium, seconds, sessions, reminders
):
    medium.withheld_kinds = [Kind.WELCOME]
    async with medium.receiver() as receiver:
        async with medium.sender():
            await asyncio.sleep(1)
            medium.withheld_kinds = list(Kind)
        hello, welcome = (
            next(frame for frame in medium.down if frame[0] == kind)
            for kind in (Kind.HELLO, Kind.WELCOME)
        )
        for _ in range(reminders):  # Replayed invitations must not keep it alive.
            await asyncio.sleep(seconds / reminders)
            medium.play([hello])
        medium.play([welcome])
        await asyncio.sleep(0.1)
        assert receiver.statistics().sessions == sessions


@pytest.mark.usefixtures("virtual_time")
@pytest.mark.parametrize("layer", [records, datagrams], ids=["stream", "datagrams"])
async def test_both_ends_change_the_key_after_4096_records_or_packets(medium, monkeypatch, layer):
    replaced = []
    monkeypatch.setattr(layer, "rekey", lambda key: replaced.append(key) or noise.rekey(key))
    async with medium.receiver() as receiver, medium.sender() as sender:
        if layer is records:
            outgoing, incoming = await sender.open(ALICE), await receiver.accept()
        else:
            outgoing = await sender.open_datagrams(ALICE)
            incoming = await receiver.accept_datagrams()
        for count in range(4097):  # Each is read before the next is written, and so goes alone.
            assert not replaced, count
            if layer is records:
                await outgoing.write(b"x")
                assert await incoming.read() == b"x"
            else:
                outgoing.send(b"x")
                assert await incoming.receive_many() == [b"x"]
        at_sender, at_receiver = replaced
        assert at_sender == at_receiver


async def test_no_two_parcels_have_the_same_key(medium, tmp_path):
    """Under one key and nonce, the same bytes at the same place would look the same."""
    size, file = 2 * MAX_PARCEL_BYTES, tmp_path / "image"
    file.write_bytes(b"\1" * size)
    async with (
        medium.receiver(ALICE) as alice,
        medium.receiver(BOB) as bob,
        medium.sender(ALICE, BOB) as sender,
    ):
        await asyncio.gather(
            send_files(sender, {ALICE: file, BOB: file}),
            *(receive_files(each, tmp_path / each.name) for each in (alice, bob)),
        )
    shared = map(parse_numbered, medium.take(ExtendedKind.SHARED))
    packets = {(each.parcel, each.position): each for each in shared}
    payloads = [each.payload for each in packets.values() if each.position < each.packets]
    assert len({parcel for parcel, _ in packets}) > 1
    assert len(set(payloads)) == len(payloads)
