"""CPU time of this tree against a release, in pairs, with the time to start and stop left out."""

import sys
from functools import partial
from statistics import median

from tools import lan
from tools.benchmark.airtime import direct
from tools.benchmark.harness import MB, heading, in_turns, processes, row, wait_until

_GROUP, _LOSS, _FRAME = f"{lan.GROUP}:9000", 0.3, 1514
_SOURCE = """
import socket, sys, time
source, start = socket.socket(type=socket.SOCK_DGRAM), time.monotonic()
for number in range(int(sys.argv[1])):
    time.sleep(max(start + number / 1000 - time.monotonic(), 0))
    source.sendto(bytes(1316), ("127.0.0.1", 5000 + number % 2))
"""


def _files(mbit, flags, work, size):
    paths = {name: work.file(name, size) for name in lan.RECEIVERS}
    work.clear(paths)
    with lan.segment(_LOSS, mbit) as segment, processes() as start:
        receivers = [start(*segment.on(name), *work.receive(name, _GROUP)) for name in paths]
        for each in receivers:
            each.address()
        sender = start(*segment.on("sender"), *work.send(paths, _GROUP, *flags)).wait()
        cpu = sum(each.wait().cpu for each in receivers) / len(receivers)
    work.verify(paths)
    return sender.cpu, cpu, sender.report()["seconds"], sender.report()["bytes_sent"]


def _feeds(work, count):
    sources = {name: f"udp://127.0.0.1:{5000 + at}" for at, name in enumerate(lan.RECEIVERS)}
    with lan.segment(0.1, 50) as segment, processes() as start:
        receivers = []
        for name in sources:
            command = [each for each in work.receive(name, _GROUP) if each != "--once"]
            command[command.index("--out") + 1] = "udp://127.0.0.1:6000"
            receivers.append(start(*segment.on(name), *command))
            receivers[-1].address()
        flags = "--rate", "50M", "--latency", "200ms"
        sender = start(*segment.on("sender"), *work.send(sources, _GROUP, *flags))
        wait_until(lambda: False, 1)
        start(*segment.on("sender"), sys.executable, "-c", _SOURCE, count).wait()
        sender.stop()
        cpu = sum(each.stop().cpu for each in receivers) / len(receivers)
    return sender.cpu, cpu, count / 1000, sender.report()["bytes_sent"]


def _loopback(work, size):
    sender, receiver = direct(work, work.file("rx1", size))
    return sender.cpu, receiver.cpu, sender.report()["seconds"], sender.report()["bytes_sent"]


CASES = {
    "Coded files, `--rate 20M`": (partial(_files, 20, ["--rate", "20M"]), 4 * MB),
    "The same with no `--rate`": (partial(_files, 20, []), 4 * MB),
    "Coded files, `--rate 100M`": (partial(_files, 100, ["--rate", "100M"]), 15 * MB),
    "Feeds of 1,000 datagrams a second": (_feeds, 4000),
    "One file over loopback": (_loopback, 300 * MB),
}


def _beyond_start_up(case, work, size):
    whole, bare = case(work, size), case(work, 10)
    return whole[0] - bare[0], whole[1] - bare[1], *whole[2:]


def ratios(work, runs, cases=CASES):
    figures = "Sender's CPU", "Receiver's CPU", "Seconds", "Bytes sent"
    heading("Work", *(f"{name}, over {work.against}'s" for name in figures), "µs a frame now")
    for name, (case, size) in cases.items():
        sides = {
            at: partial(_beyond_start_up, case, side, size) for at, side in work.sides().items()
        }
        before, now = in_turns(sides, runs).values()
        pairs = list(zip(before, now, strict=True))
        medians = (median(new[at] / old[at] for old, new in pairs) for at in range(len(figures)))
        costs = (median(1e6 * each[at] * _FRAME / each[3] for each in now) for at in (0, 1))
        row(name, *(f"{each:.2f}" for each in medians), ", ".join(f"{at:.0f}" for at in costs))
