import asyncio
import json
from random import Random

import pytest

from inc_proto import (
    DeliveryError,
    InputError,
    Link,
    Receiver,
    Sender,
    TransferError,
    receive_files,
    send_files,
)
from inc_proto.wire.broadcast import ReadingKeys, open_beacon
from inc_proto.wire.sealing import FrameSeal
from tests.commands import ANY_PORT
from tests.one_way.air import BLOCK, KEY, Ear, Mast, listener, losing, running, sender, until
from tests.transfer.trees import fill, tree

BEACON = 0x25


async def record(path, names=("a",), compress=True, **options):
    async with sender(mast := Mast(), names, **options) as sending:
        await send_files(sending, dict.fromkeys(names, path), compress=compress)
    return mast.recording


async def record_carousel(path, frames):
    mast = Mast()
    async with sender(mast, repeat=True) as sending, running(send_files(sending, {"a": path})):
        await until(lambda: len(mast.recording) > frames)
    return mast.recording


async def replay(frames, out, ear=None, name="a", **options):
    """To a listener that has just started."""
    receiver = listener(ear := ear or Ear(), name, timeout=0.3)
    async with receiver, running(receive_files(receiver, out, **options)) as receiving:
        ear.play(frames)
        await until(lambda: receiving.done() or receiver.one_way.machine.refused)
        return receiving.result() if receiving.done() else receiver.diagnosis()


@pytest.mark.parametrize("loss", [0, 0.1, 0.5])
async def test_a_folder_reaches_listeners_who_share_a_key_and_one_who_does_not(tmp_path, loss):
    random = Random(0)
    files = {"large": random.randbytes(5 * BLOCK), "in/empty": b"", "in/zeros": bytes(BLOCK * 3)}
    fill(top := tmp_path / "top", files | {f"in/{at}": random.randbytes(at) for at in range(40)})
    (top / "hollow").mkdir()
    frames = await record(top, "ab", loss=loss)
    for number, name in enumerate("aab"):
        out = tmp_path / str(number)
        received = await replay(frames, out, Ear(losing(loss, number)), name)
        assert received.files == 43
        assert list(out.iterdir()) == [out / "top"]
        assert tree(out / "top") == tree(top)


async def test_text_is_compressed_unless_that_is_turned_off(tmp_path):
    (path := tmp_path / "log").write_text("".join(f"line {at}\n" for at in range(100_000)))
    packed, plain = await record(path, loss=0), await record(path, loss=0, compress=False)
    assert 4 * len(packed) < len(plain)
    await replay(packed, tmp_path / "out")
    assert tree(tmp_path / "out") == {"log": path.read_bytes()}


async def test_a_thousand_small_files_outlast_bursts_on_the_emulated_link(tmp_path):
    random = Random(0)
    fill(top := tmp_path / "top", {f"{at}": random.randbytes(1000) for at in range(1000)})
    async with (
        Receiver("a", ANY_PORT, one_way=True) as receiver,
        Link({"a": receiver.address}, channel="bursty:0.1,20", seed=1) as link,
        Sender(["a"], link.address, one_way=True, rate="20M") as sending,
    ):
        await asyncio.gather(
            send_files(sending, {"a": top}), receive_files(receiver, tmp_path / "out")
        )
        assert link.statistics().uplink_bytes == 0
    assert tree(tmp_path / "out/top") == tree(top)


async def test_a_listener_names_what_it_lacks_and_a_send_fills_only_the_gap(tmp_path, make):
    path, out = make("image", 8 * BLOCK), tmp_path / "out"
    frames = await record(path)
    with pytest.raises(TransferError, match=r"'image' is unfinished.* 17\d,\d{3} of 1,400,832"):
        await replay(frames[:4000] + frames[4500:], out)
    assert not (out / "image").exists()
    async with Receiver("a", ANY_PORT) as receiver, Sender(["a"], receiver.address) as sending:
        _, received = await asyncio.gather(
            send_files(sending, {"a": path}), receive_files(receiver, out)
        )
    assert BLOCK * 0.9 < received.transferred < BLOCK * 1.2
    assert tree(out) == {"image": path.read_bytes()}


async def test_two_broadcasts_with_different_gaps_make_one_copy(tmp_path, make):
    path, out = make("image", 6 * BLOCK), tmp_path / "out"
    first, second = await record(path), await record(path)
    with pytest.raises(TransferError, match="unfinished"):
        await replay(first[:1500] + first[2000:], out)
    await replay(second[:4000] + second[4500:], out)
    assert tree(out) == {"image": path.read_bytes()}


async def test_far_too_much_loss_still_leaves_the_names(tmp_path, make):
    frames = await record(make("image", 2 * BLOCK))
    with pytest.raises(TransferError, match=r"'image' is unfinished, as .* are missing"):
        await replay(frames, tmp_path / "out", Ear(losing(0.7)))
    assert not (tmp_path / "out/image").exists()


async def test_a_lost_ending_is_a_failure_only_if_something_is_missing(tmp_path, make):
    frames = await record(make("image", 6 * BLOCK))
    first_beacon_alone = frames[:1] + [frame for frame in frames if frame[0] != BEACON]
    await replay(first_beacon_alone, tmp_path / "whole")
    with pytest.raises(TransferError, match=r"'image' is unfinished, as the sender was silent"):
        await replay(first_beacon_alone[:3000], tmp_path / "half")
    with pytest.raises(TransferError, match="before its list of files had come"):
        await replay(frames[-1:], tmp_path / "nothing")


async def test_one_last_beacon_is_enough(tmp_path, make):
    frames = await record(path := make("image", 20_000))
    await replay([frame for frame in frames if frame[0] != BEACON] + frames[-1:], tmp_path / "out")
    assert tree(tmp_path / "out") == {"image": path.read_bytes()}


async def test_a_recording_of_a_broadcast_is_refused_after_a_restart(tmp_path):
    path, out = tmp_path / "orders", tmp_path / "out"
    path.write_text("attack")
    older = await record(path)
    path.write_text("retreat")
    newer = await record(path)
    await replay(newer, out)
    assert "older" in await replay(older, out, overwrite=True)
    assert tree(out) == {"orders": b"retreat"}
    (out / "orders").unlink()
    assert "taken already" in await replay(newer, out)
    assert tree(out) == {}


async def test_a_broadcast_shows_nothing_and_opens_only_for_those_named(tmp_path):
    (path := tmp_path / "secret-name").write_bytes(text := Random(0).randbytes(100))
    frames = await record(path, "ab")
    assert not any(word in b"".join(frames) for word in (text[:8], b"secret-name"))
    beacons = [frame for frame in frames if frame[0] == BEACON]
    assert all(open_beacon(frame, KEY, "b") for frame in beacons)
    assert not any(open_beacon(frame, KEY, "c") for frame in beacons)
    for at in range(1, 94):  # The header, and what is wrapped for a.
        altered = beacons[0][:at] + bytes([beacons[0][at] ^ 4]) + beacons[0][at + 1 :]
        assert not open_beacon(altered, KEY, "a")


async def test_a_listener_cannot_forge_a_file_for_another(tmp_path, make):
    frames = await record(make("image", 5000), "ab", loss=0)
    beacon, secret = open_beacon(frames[0], KEY, "b")
    seal = FrameSeal(ReadingKeys(beacon.signer, secret).key_for("frame"))
    at = [at for at, frame in enumerate(frames) if frame[0] != BEACON][10]
    forged = frames[at][:50] + bytes([frames[at][50] ^ 1]) + frames[at][51:-12]
    (frames[at],) = seal.seal_run([forged], int.from_bytes(forged[1:5]))
    with pytest.raises(TransferError, match="5,000 of 5,000 bytes are missing"):
        await replay(frames, tmp_path / "out")
    assert tree(tmp_path / "out") == {}


@pytest.mark.parametrize("missed", [(0, 0.4), (0.3, 0.7), (0.6, 1)])
async def test_a_carousel_wastes_little_of_what_a_listener_hears(tmp_path, make, missed):
    path, frames = make("image", 6 * BLOCK - 1000), 6 * 1024
    recording = await record_carousel(path, 2 * frames)
    heard = recording[: int(missed[0] * frames)] + recording[int(missed[1] * frames) :]
    await replay(heard[: int(1.08 * frames)], tmp_path / "out")
    assert tree(tmp_path / "out") == {"image": path.read_bytes()}


async def test_a_restarted_listener_keeps_what_it_had_even_after_a_torn_write(tmp_path, make):
    path, out, frames = make("image", 3 * BLOCK - 1000), tmp_path / "out", 3 * 1024
    recording = await record_carousel(path, 3 * frames)
    with pytest.raises(TransferError, match="silent"):
        await replay(recording[: int(0.7 * frames)], out)
    (spool,) = out.iterdir()
    assert spool.name == ".ca978112ca1bbdcafac231b3.blocks-v1.inc-part"
    for block in spool.iterdir():
        block.write_bytes(block.read_bytes() + b"torn")
    await replay(recording[2 * frames : int(2.5 * frames)], out)
    assert tree(out) == {"image": path.read_bytes()}


async def test_a_sender_that_takes_over_is_followed(tmp_path, make):
    path, out = make("image", 2 * BLOCK), tmp_path / "out"
    first, second = await record(path), await record(path)
    ear = Ear()
    ear.capabilities.timers = ear.capabilities.timers.stretched(0.01)
    async with listener(ear) as receiver:
        async with running(receive_files(receiver, out)) as receiving:
            ear.play(first[:500])
            await until(lambda: receiver.statistics().sessions)
            await asyncio.sleep(0.05)
            ear.play(second)
            with pytest.raises(TransferError, match="another began"):
                await receiving
        await receive_files(receiver, out)
    assert tree(out) == {"image": path.read_bytes()}


async def test_a_file_that_cannot_be_read_fails_by_name_at_both_ends(tmp_path):
    fill(top := tmp_path / "top", {"good": b"1", "z-gone": bytes(3 * BLOCK)})
    (top / "a-first").write_bytes(Random(0).randbytes(7 * BLOCK))
    async with sender(mast := Mast()) as sending:
        with pytest.raises(DeliveryError, match="z-gone"):
            await send_files(
                sending, {"a": top}, progress=lambda *_: (top / "z-gone").unlink(missing_ok=True)
            )
    with pytest.raises(TransferError, match="z-gone' cannot be read by the sender"):
        await replay(mast.recording, tmp_path / "out")
    assert tree(tmp_path / "out/top") == tree(top)


async def test_a_damaged_or_newer_state_is_refused_and_kept(tmp_path, make, state):
    frames = await record(make("image", 10))
    await replay(frames, tmp_path / "out")
    (path,) = state.iterdir()
    assert json.loads(path.read_text()).keys() == {"format", "version", "newest", "finished"}
    for text, words in [("{", "damaged"), ('{"format":"inc-proto listener","version":2}', "newer")]:
        path.write_text(text)
        with pytest.raises(InputError, match=words):
            await replay(frames, tmp_path / "out")
        assert path.read_text() == text


async def test_a_receiver_and_a_listener_each_tell_of_the_other_kind_of_sender(make):
    async with Receiver("a", ear := Ear(), key=KEY) as receiver:
        ear.play(await record(make("image", 1)))
        assert "give --one-way" in receiver.diagnosis()
    async with listener(ear) as receiver, Sender(["a"], Mast(ear), key=KEY):
        await until(receiver.diagnosis)
        assert "expects answers" in receiver.diagnosis()


async def test_clear_text_is_readable_and_needs_both_ends_to_ask(tmp_path):
    (path := tmp_path / "news").write_text("in the clear")
    mast, ear = Mast(), Ear()
    mast.capabilities.cleartext = ear.capabilities.cleartext = True
    async with sender(mast) as sending:
        await send_files(sending, {"a": path}, compress=False)
    assert b"in the clear" in b"".join(mast.recording)
    assert not open_beacon(mast.recording[0], KEY, "a")
    await replay(mast.recording, tmp_path / "out", ear)
    assert tree(tmp_path / "out") == {"news": b"in the clear"}


async def test_bad_use(make):
    for options in ({"loss": 1}, {"loss": -0.1}, {"loss": "0.1"}, {"loss": float("nan")}):
        with pytest.raises(InputError, match="the loss must be"):
            sender(Mast(), **options)
    with pytest.raises(InputError, match="--repeat is for --one-way"):
        Sender(["a"], Mast(), key=KEY, repeat=True)
    async with sender(Mast(), "ab", rate=None) as sending, listener(Ear()) as receiver:
        with pytest.raises(InputError, match="needs --rate"):
            await send_files(sending, {"a": make("one", 1)})
        with pytest.raises(InputError, match="all listeners get the same"):
            await send_files(sending, {"a": make("one", 1), "b": make("two", 1)})
        for call in (sending.open("a"), receiver.accept()):
            with pytest.raises(InputError, match="has no streams"):
                await call
