"""Live feeds through the link at 10 Mbit/s, beside SRT.

To run only some parts: python -m tools.benchmark.live PART... [--seconds N] [--runs N]
"""

import argparse
import asyncio
import math
import re
import shutil
import signal
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

from inc_proto import load_channel, sum_rates
from inc_proto.live.addresses import FeedAddress
from inc_proto.live.ports import listening
from inc_proto.live.probe import DATAGRAM_SIZE, WARM_UP, Probe
from inc_proto.protocol.settings import SenderSettings
from inc_proto.wire.datagrams import PACKET_OVERHEAD, PIECE_OVERHEAD
from tools.benchmark import srt
from tools.benchmark.harness import MB, Workspace, heading, medians, processes, row, run

RATE, SECONDS = 10e6, 20
ANY_PORT = "127.0.0.1:0"


class Case(NamedTuple):
    channel: str = "loss:0.3"
    path: float = 0.3
    latency: float | None = 0.1
    feeds: int = 2
    per_second: float = 250

    @property
    def patience(self):
        return 1 + self.path + (self.latency or 3)

    def cells(self):
        latency = milliseconds(self.latency) if self.latency else "none"
        return self.feeds, f"`{self.channel}`", milliseconds(self.path), latency


SHORT = Case(path=0.01, latency=0.05)
CASE_COLUMNS = "Feeds", "Channel", "Path, ms", "Latency, ms"


def milliseconds(seconds):
    return f"{1000 * seconds:,.0f}" if seconds < math.inf else "lost"


class Chain:
    """Receivers, a link and a sender, as a user would start them."""

    def __init__(self, start, work, case, outputs, files, seed, *options):
        feeds = [f"rx{number}" for number in range(1, len(outputs) + 1)]
        self.receivers = {
            name: start(*work.receive(name, ANY_PORT), "--json", f"--out=udp://{output}")
            for name, output in zip(feeds, outputs, strict=True)
        } | {name: start(*work.receive(name, ANY_PORT), "--json") for name in files}
        self.link = start(
            *(*work.inc_proto, "link", "--listen", ANY_PORT, "--json", "--seed", seed),
            *(f"{name}={receiver.address()}" for name, receiver in self.receivers.items()),
            *("--channel", case.channel, "--rate", f"{RATE:.0f}", "--delay", case.path),
        )
        options += ("--latency", case.latency) if case.latency and feeds else ()
        paths = dict.fromkeys(feeds, f"udp://{ANY_PORT}") | files
        self.sender = start(*work.send(paths, self.link.address(), *options))
        self.inputs = [self.sender.address() for _ in feeds]


def figures(delays, in_time, downlink, uplink, delivered):
    return {
        "arrived": delays.share_within(),
        "in time": delays.share_within(in_time),
        "median": delays.percentile(50),
        "p99": delays.percentile(99),
        "slowest": max((each for each in delays.values if each < math.inf), default=math.inf),
        "downlink": downlink / delivered,
        "medium": (downlink + uplink) / delivered,
    }


def peak_memory(pid):
    """Its own. What `wait4` reports is at least the size of this process, which started it."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


async def ours(work, case, seconds, seed, *options, file=None):
    files = {f"rx{case.feeds + 1}": file} if file else {}
    work.clear(files)
    with Probe(case.feeds, seed).listening() as probe, processes() as start:
        chain = Chain(start, work, case, probe.outputs, files, seed, *options)
        delays = await probe.measure(
            chain.inputs, case.per_second, seconds, case.path, case.patience
        )
        copies = [chain.receivers[name].wait().report() for name in files]
        memory = peak_memory(chain.sender.pid)
        chain.sender.stop().wait()
    work.verify(files)
    link, delivered = chain.link.report(), probe.delivered_bytes
    return figures(
        delays, case.latency or math.inf, link["downlink_bytes"], link["uplink_bytes"], delivered
    ) | {
        "memory": memory,
        "total": sum(8 * (copy["size"] + delivered) / copy["seconds"] for copy in copies),
    }


async def theirs(case, seconds, seed, fec=False):
    medium = srt.Medium(case.channel, case.feeds, RATE, case.path, seed)
    with Probe(case.feeds, seed).listening() as probe, processes() as start:
        async with srt.connections(start, medium, probe.outputs, case.latency, fec) as inputs:
            delays = await probe.measure(inputs, case.per_second, seconds, case.path, case.patience)
    carried = medium.downlink_bytes, medium.uplink_bytes, probe.delivered_bytes
    # SRT holds each datagram until its latency is up, and so is always a little over.
    return figures(delays, math.inf, *carried)


def seeded(measure, runs):
    seeds = iter(range(runs))
    return lambda: asyncio.run(measure(next(seeds)))


def compare(cases, work, runs, seconds, others=False):
    heading(
        *(*CASE_COLUMNS, "Tool", "In time", "Median, ms", "99th, ms"),
        *("Downlink bytes a byte", "With the uplink"),
    )
    for case in cases:
        tools = {"inc-proto": partial(ours, work, case, seconds)}
        if others:
            tools = {
                "`--no-repair`": lambda seed, c=case: ours(work, c, seconds, seed, "--no-repair")
            }
        if others and srt.installed():
            tools["SRT"] = partial(theirs, case, seconds)
            tools["SRT, 4x4 FEC"] = partial(theirs, case, seconds, fec=True)
        results = medians({tool: seeded(each, runs) for tool, each in tools.items()}, runs)
        for tool, got in results.items():
            delays = milliseconds(got["median"]), milliseconds(got["p99"])
            costs = f"{got['downlink']:.2f}", f"{got['medium']:.2f}"
            row(*case.cells(), tool, f"{got['in time']:.2%}", *delays, *costs)
    if others and not srt.installed():
        print(f"\nSRT was left out: install srt-tools, for {srt.PROGRAM}.")


def beside_a_file(work, runs, seconds):
    case = SHORT._replace(feeds=1, per_second=40, latency=0.06)
    # At 70% of the rate, it outlasts the feed.
    file = work.file("beside", int(0.7 * RATE / 8 * (WARM_UP + seconds)))

    async def alone(seed):
        work.clear(["rx1"])
        with processes() as start:
            chain = Chain(start, work, case, [], {"rx1": file}, seed)
            copy = chain.receivers["rx1"].wait().report()
        return {"total": 8 * copy["size"] / copy["seconds"]}

    cases = {"alone": alone} | {
        latency: partial(ours, work, case._replace(latency=latency), seconds, file=file)
        for latency in (case.latency, None)
    }
    results = medians({name: seeded(each, runs) for name, each in cases.items()}, runs)
    only = results.pop("alone")["total"]
    heading(*CASE_COLUMNS, "In time", "Median, ms", "99th, ms", "Total Mbit/s", "Of the file alone")
    for latency, got in results.items():
        delays = milliseconds(got["median"]), milliseconds(got["p99"])
        totals = f"{got['total'] / 1e6:.2f}", f"{got['total'] / only:.1%}"
        row(*case._replace(latency=latency).cells(), f"{got['in time']:.2%}", *delays, *totals)


def under_load(work, runs, seconds):
    headers = 1514 - SenderSettings(("a", "b")).packet_size + PACKET_OVERHEAD + PIECE_OVERHEAD
    rates = sum_rates(load_channel(SHORT.channel, 2), (1, 1))
    slots = RATE / 8 / (DATAGRAM_SIZE + headers)
    capacity, resending = slots * rates["inc7"], slots * rates["routing"]
    print(
        f"The capacity is {capacity:.0f} datagrams a second; resending carries {resending:.0f}.\n"
    )
    heading(*CASE_COLUMNS, "Of capacity", "Arrived", "Slowest, ms", "Sender MB")
    for load, latency in (0.95, 1.0), (2, 1.0), (2, None):
        case = SHORT._replace(latency=latency, per_second=load * capacity)
        got = medians({case: seeded(partial(ours, work, case, seconds), runs)}, runs)[case]
        outcome = f"{got['arrived']:.2%}", milliseconds(got["slowest"]), f"{got['memory'] / MB:.0f}"
        row(*case.cells(), f"{load:.0%}", *outcome)


def video(work, runs, seconds):
    if not shutil.which("ffmpeg"):
        print("Video was left out: install ffmpeg.")
        return
    ffmpeg = "ffmpeg", "-nostdin", "-v", "error", "-y"
    source, copy = work.folder / "source.ts", work.folder / "copy.ts"
    run(*ffmpeg, "-f", "lavfi", "-i", f"testsrc2=s=640x360:d={seconds}", "-b:v", "2M", source)

    def checksums(path):
        lines = run(*ffmpeg, "-i", path, "-f", "framemd5", "-").output().splitlines()
        return [line.split()[-1] for line in lines if not line.startswith(b"#")]

    async def play(case, seed):
        came, any_port = [], FeedAddress.parse(f"udp://{ANY_PORT}", listening=True)
        with listening(any_port, lambda data, _: came.append(data)) as output, processes() as start:
            chain = Chain(start, work, case, [output], {}, seed)
            await asyncio.sleep(2 + 10 * case.path)  # For the handshake.
            to = f"udp://{chain.inputs[0]}?pkt_size={DATAGRAM_SIZE}"
            player = start(*ffmpeg, "-re", "-i", source, "-c", "copy", "-f", "mpegts", to)
            await asyncio.to_thread(player.wait)
            await asyncio.sleep(case.patience)
            offered = chain.sender.stop().report()["feeds"]["rx1"]["offered"]
        copy.write_bytes(b"".join(came))
        link, exact = chain.link.report(), set(originals) & set(checksums(copy))
        carried = link["downlink_bytes"] + link["uplink_bytes"]
        return len(came) / offered, carried / sum(map(len, came)), len(exact) / len(set(originals))

    originals = checksums(source)
    heading(*CASE_COLUMNS, "Datagrams in time", "Bytes a byte", "Frames exact")
    for path in 0.01, 0.3:
        case = Case("loss:0.1", path, 0.2, feeds=1)
        played = (asyncio.run(play(case, seed)) for seed in range(runs))
        in_time, cost, exact = (sum(each) / runs for each in zip(*played, strict=True))
        row(*case.cells(), f"{in_time:.2%}", f"{cost:.2f}", f"{exact:.2%}")


BURSTS = [case._replace(channel="bursty:0.3,5") for case in (Case(), SHORT)]
PARTS = {
    "delay": partial(compare, [Case(), SHORT]),
    "cost": partial(compare, [Case("loss:0"), Case("loss:0.1")]),
    "feeds": partial(compare, [Case(feeds=4), Case(feeds=8)]),
    "bursts": partial(compare, [*BURSTS, Case("bursty:0.3,20")]),
    # On the long path, `others` allows less than a round trip, so that SRT cannot resend in time.
    "others": partial(compare, [Case(), SHORT], others=True),
    "patient": partial(compare, [Case(latency=2.4)], others=True),
    "file": beside_a_file,
    "load": under_load,
    "video": video,
}


def main():
    parser = argparse.ArgumentParser(prog="python -m tools.benchmark.live", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--runs", type=int, default=1, help="of each case (default: 1)")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="timed in each run")
    args = parser.parse_args()
    if args.runs < 1 or not set(args.parts) <= set(PARTS):
        parser.error(f"give at least one run, and parts from {', '.join(PARTS)}")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # So that its children are stopped.
    with tempfile.TemporaryDirectory(prefix="inc-proto-benchmark-") as folder:
        work = Workspace(Path(folder))
        for name in args.parts or PARTS:
            print(f"### {name}\n", flush=True)
            PARTS[name](work, args.runs, args.seconds)
            print()


if __name__ == "__main__":
    main()
