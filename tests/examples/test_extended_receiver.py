"""The example of the extensions, which shares no code with the package, against our sender."""

import asyncio
import contextlib
import re
from random import Random

from inc_proto import Sender, send_files
from inc_proto.channel.files import load_channel
from inc_proto.link.machine import LinkSettings
from inc_proto.net.keyfiles import generate_keys
from inc_proto.net.link import run_link
from tests.processes import EXTENDED_RECEIVER, address_of, started

REPAIR = 0x21


@contextlib.asynccontextmanager
async def far_receiver(folder):
    """Behind a lossy link with a round trip of 300 ms: the link, its frames, and the output."""
    generate_keys(["a"], folder)
    with started(*EXTENDED_RECEIVER, "a", "127.0.0.1:0", folder / "out", folder / "a.key") as child:
        addresses, sent = [("a", address_of(child))], []
        output = asyncio.ensure_future(asyncio.to_thread(child.communicate))
        channel, settings = load_channel("loss:0.2", 1), LinkSettings(delay=0.15)
        async with run_link(addresses, "127.0.0.1:0", channel, settings) as link:
            link.machine.tap = lambda frame, *_: sent.append(frame)
            yield str(link.endpoint), sent, output


def repaired(output):
    return int(re.search(r"done: repaired (\d+) packets", output)[1])


async def test_it_solves_repairs_in_a_file_transfer(tmp_path):
    (tmp_path / "file").write_bytes(content := Random(0).randbytes(150_000))
    async with far_receiver(tmp_path) as (link, sent, output):
        async with Sender(["a"], link, key=tmp_path / "sender.key") as sender:
            await send_files(sender, {"a": tmp_path / "file"})
        printed, errors = await output
    assert (tmp_path / "out" / "file").read_bytes() == content, errors
    assert 3 <= repaired(printed) <= sum(frame[0] == REPAIR for frame in sent)


async def send_datagrams(folder, **options):
    """For each lane, what was sent and what came. Then the summary, and the count of repairs."""
    random = Random(1)
    datagrams = [random.randbytes(random.choice((0, 9, 700, 1400, 4000))) for _ in range(120)]
    async with far_receiver(folder) as (link, sent, output):
        latency = options.pop("latency", None)
        async with Sender(["a"], link, key=folder / "sender.key", **options) as sender:
            flow = await sender.open_datagrams("a", latency=latency)
            for at, datagram in enumerate(datagrams):
                flow.send(datagram, lane=at % 3)
                await asyncio.sleep(0.005)
            await flow.close()
        *lines, summary = (await output)[0].splitlines()
    lanes = [
        (datagrams[lane::3], [bytes.fromhex(line[2:]) for line in lines if line[0] == str(lane)])
        for lane in range(3)
    ]
    return lanes, summary, sum(frame[0] == REPAIR for frame in sent)


async def test_it_solves_repairs_in_a_flow_of_datagrams(tmp_path):
    lanes, summary, repairs = await send_datagrams(tmp_path)
    assert all(sent == came for sent, came in lanes)
    assert 3 <= repaired(summary) <= repairs


async def test_it_gives_up_what_cannot_come_in_time(tmp_path):
    lanes, summary, repairs = await send_datagrams(tmp_path, latency=0.1, repair=False)
    for sent, came in lanes:
        rest = iter(sent)
        assert all(datagram in rest for datagram in came), "not a part of what was sent, in order"
    assert 0 < sum(len(came) for _, came in lanes) < 120
    assert repaired(summary) == repairs == 0
