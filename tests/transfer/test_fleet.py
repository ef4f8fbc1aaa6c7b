"""Files that several receivers share, through the link."""

import asyncio
import contextlib
from functools import partial
from random import Random

import pytest

from inc_proto import DeliveryError, Link, Receiver, Sender, receive_files, send_files
from inc_proto.protocol.receiving.parcels import ParcelStore
from inc_proto.protocol.sending.flows.shared import SharedFlow
from tests.commands import ANY_PORT, partial_bytes
from tests.transfer.trees import DATA, fill, partial_name, tree

NAMES = "abcd"


@pytest.fixture
def image(tmp_path):
    fill(tmp_path, {"image": DATA})
    return tmp_path / "image"


class Fleet:
    """Sends through a link. Afterwards, `sent` is the sender's error and `cost` its bytes."""

    def __init__(self, folder):
        self._folder = folder

    async def receive(self, receiver, **options):
        out = self._folder / receiver.name
        return await receive_files(receiver, out, overwrite=True, **options)

    async def __call__(self, paths, channel="loss:0", receive=None, elsewhere=None):
        """`elsewhere` has the addresses of receivers that this does not run."""
        addresses, receivers = dict.fromkeys(paths) | (elsewhere or {}), {}
        async with contextlib.AsyncExitStack() as stack:
            enter = stack.enter_async_context
            for name in [name for name, address in addresses.items() if not address]:
                receivers[name] = await enter(Receiver(name, ANY_PORT))
                addresses[name] = receivers[name].address
            link = await enter(Link(addresses, channel=channel))
            sender = await enter(Sender(paths, link.address, timeout=30))
            self.sent, *received = await asyncio.gather(
                send_files(sender, paths),
                *map(receive or self.receive, receivers.values()),
                return_exceptions=True,
            )
        self.cost = sender.statistics().bytes_sent
        return dict(zip(receivers, received, strict=True))


@pytest.fixture
def fleet(tmp_path):
    return Fleet(tmp_path)


def have_image(tmp_path, names):
    return all(tree(tmp_path / name) == {"image": DATA} for name in names)


@pytest.mark.parametrize(("loss", "least"), [(0, 0.92), (0.3, 0.62)])
async def test_a_shared_file_goes_on_the_air_once(tmp_path, fleet, image, loss, least):
    (tmp_path / "other way").symlink_to(tmp_path)
    paths = dict.fromkeys(NAMES, image) | {"d": tmp_path / "other way/image"}
    received = await fleet(paths, f"loss:{loss}")
    assert fleet.sent is None
    assert have_image(tmp_path, NAMES)
    assert {each.transferred for each in received.values()} == {len(DATA)}
    assert len(DATA) / fleet.cost > least


async def test_each_gets_just_what_it_was_given(tmp_path, top, fleet):
    random = Random(0)
    files = {f"{number}": random.randbytes(random.choice([0, 9, 40_000])) for number in range(60)}
    fill(top, files)
    given = {name: random.sample(sorted(files), 35) for name in NAMES}
    await fleet({name: [top / each for each in given[name]] for name in NAMES}, "loss:0.2")
    assert fleet.sent is None
    for name in NAMES:
        assert tree(tmp_path / name) == {each: files[each] for each in given[name]}


async def test_each_is_sent_only_what_it_lacks(tmp_path, fleet, image):
    fill(tmp_path, {"a/image": DATA, f"b/{partial_name('image', 'b')}": DATA[:2_500_000]})
    fill(tmp_path, {"c/image": b"shifted" + DATA[:2_400_000], "d/image": DATA[:2_400_000]})
    received = await fleet(dict.fromkeys(NAMES, image))
    assert have_image(tmp_path, NAMES)
    assert [received[name].transferred for name in "abd"] == [0, 500_000, 600_000]
    assert fleet.cost < 750_000


async def test_one_that_cannot_keep_the_file_fails_alone(tmp_path, fleet, image):
    (tmp_path / "b/image/not empty").mkdir(parents=True)
    await fleet(dict.fromkeys(NAMES, image))
    assert isinstance(fleet.sent, DeliveryError)
    assert list(fleet.sent.failures) == ["b"]
    assert have_image(tmp_path, "acd")


async def test_the_others_can_read_nothing_of_a_shared_file(tmp_path, fleet, image, monkeypatch):
    """Every member of the group hears every frame, so none may hold a run of the file's bytes."""
    heard, add = [], ParcelStore.add

    def overhear(store, frame, seed):
        heard.append(frame.payload)
        return add(store, frame, seed)

    monkeypatch.setattr(ParcelStore, "add", overhear)
    image.write_bytes(b"".join(b"a secret" + DATA[at : at + 200] for at in range(0, 80_000, 200)))
    fill(tmp_path, {"other": b"other"})
    await fleet({"a": image, "b": image, "c": tmp_path / "other"})
    assert tree(tmp_path / "a") == {"image": image.read_bytes()}
    assert tree(tmp_path / "c") == {"other": b"other"}
    assert len(heard) > 100
    runs = [b"secret", *(DATA[at : at + 16] for at in range(0, 80_000, 1000))]
    assert not any(run in payload for payload in heard for run in runs)


async def test_no_byte_of_an_altered_parcel_is_written(tmp_path, fleet, image, monkeypatch):
    """Its frames have good tags, as those of any holder of the group secret would."""
    add = SharedFlow.add
    monkeypatch.setattr(
        SharedFlow, "add", lambda self, content, flows: add(self, content[:-9] + bytes(9), flows)
    )
    for error in (await fleet({"a": image, "b": image})).values():
        assert "tampered with" in str(error)
    assert isinstance(fleet.sent, DeliveryError)
    assert tree(tmp_path / "a") == tree(tmp_path / "b") == {}


async def test_one_that_stops_reading_holds_nobody_back(tmp_path, fleet, image, monkeypatch):
    content, others_done = DATA * 3, asyncio.Barrier(3)
    image.write_bytes(content)

    async def receive(receiver):
        async def stalled(ticket):
            del stream.collect
            await others_done.wait()
            return await stream.collect(ticket)

        if receiver.name == "a":
            stream = await receiver.accept()
            stream.collect = stalled
            monkeypatch.setattr(receiver, "accept", lambda: asyncio.sleep(0, stream))
        await fleet.receive(receiver)
        if receiver.name != "a":
            await others_done.wait()

    await fleet(dict.fromkeys("abc", image), receive=receive)
    assert fleet.sent is None
    assert all(tree(tmp_path / name) == {"image": content} for name in "abc")


async def test_one_that_is_nearly_deaf_holds_nobody_back(tmp_path, fleet, image):
    deaf_had = {}

    async def receive(receiver):
        await fleet.receive(receiver)
        deaf_had[receiver.name] = partial_bytes(tmp_path / "c")

    await fleet(dict.fromkeys("abc", image), "loss:0.1,0.1,0.8", receive)
    assert have_image(tmp_path, "abc")
    assert list(deaf_had)[-1] == "c"
    assert max(deaf_had.values()) < len(DATA) / 2


@pytest.mark.parametrize("was_there", [False, True], ids=["late", "restarted"])
async def test_one_that_comes_halfway_is_sent_what_it_lacks(tmp_path, fleet, image, was_there):
    content, halfway = DATA * 2, asyncio.Event()
    image.write_bytes(content)

    def watch(name, done, _):
        if name == "ac"[was_there] and done > 2_500_000:
            halfway.set()

    async def come(address):
        if was_there:
            async with Receiver("c", address) as first:
                receiving = asyncio.create_task(fleet.receive(first, progress=watch))
                await halfway.wait()
                first.hand_over()
                receiving.cancel()
                await asyncio.wait([receiving])
        await halfway.wait()
        lacking = len(content) - (was_there and partial_bytes(tmp_path / "c"))
        async with Receiver("c", address) as receiver:
            assert (await fleet.receive(receiver)).transferred == lacking
        return lacking

    async with Receiver("c", ANY_PORT) as placeholder:
        address = placeholder.address
    receive = partial(fleet.receive, progress=watch)
    sending = fleet(dict.fromkeys("abc", image), "loss:0.1", receive, {"c": address})
    _, lacking = await asyncio.gather(sending, come(address))
    assert fleet.sent is None
    assert all(tree(tmp_path / name) == {"image": content} for name in "abc")
    assert fleet.cost < 1.25 * (len(content) + lacking)


async def test_an_old_receiver_gets_a_private_copy(tmp_path, fleet, image, start_old):
    options = "--listen", ANY_PORT, "--out=c", "--once", "--quiet"
    old = start_old("receive", "c", *options)
    await fleet(dict.fromkeys("abc", image), "loss:0.1", elsewhere={"c": old.address()})
    assert fleet.sent is None
    assert have_image(tmp_path, "abc")
    assert 2 < fleet.cost / len(DATA) < 2.6


async def test_standard_output_gets_a_shared_file_in_order(tmp_path, fleet, image, start):
    fill(tmp_path, {f"{name}/{partial_name('image', name)}": DATA[:1_000_000] for name in "ab"})
    with (tmp_path / "output").open("wb") as output:
        piping = start("receive", "c", "--listen", ANY_PORT, "--out=-", "--quiet", stdout=output)
    await fleet(dict.fromkeys("abc", image), "loss:0.1", elsewhere={"c": piping.address()})
    assert fleet.sent is None
    assert (tmp_path / "output").read_bytes() == DATA
    assert have_image(tmp_path, "ab")
