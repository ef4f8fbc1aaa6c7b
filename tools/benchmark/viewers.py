"""One feed for many viewers, with reports and one way, inside network namespaces."""

import contextlib
import ctypes
import select
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from inc_proto.live.probe import DATAGRAM_SIZE, WARM_UP
from tools import lan
from tools.benchmark.compared import no_namespaces
from tools.benchmark.fleet import MBIT, TO
from tools.benchmark.harness import heading, medians, processes, row

PER_SECOND, LATENCY, SECONDS = 2e6 / 8 / DATAGRAM_SIZE, 0.2, 20
_STAMP = struct.Struct(">dI")
_FEED = "127.0.0.1", 5000
_CLONE_NEWNET = 0x40000000


def _socket_on(segment, host):
    """A socket stays in the namespace of the thread that made it."""

    def make():
        with Path("/run/netns", segment.namespace(host)).open() as namespace:
            if ctypes.CDLL(None).setns(namespace.fileno(), _CLONE_NEWNET):
                raise SystemExit(f"cannot enter the namespace of {host}")
        return socket.socket(type=socket.SOCK_DGRAM)

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(make).result()


def _play(source, players, seconds, count=0):
    """Offer datagrams evenly. Gives the numbers of those that each player had in time."""
    in_time, began, sent = {player: set() for player in players}, time.monotonic(), 0
    while (now := time.monotonic()) < began + seconds + 2 * LATENCY:
        if sent < min(now - began, seconds) * PER_SECOND:
            source.sendto(_STAMP.pack(now, count + sent).ljust(DATAGRAM_SIZE), _FEED)
            sent += 1
        for player in select.select(players, [], [], 0.001)[0]:
            sent_at, number = _STAMP.unpack_from(player.recv(DATAGRAM_SIZE))
            if time.monotonic() <= sent_at + LATENCY and number >= count:
                in_time[player].add(number)
    return sent, [len(each) / sent for each in in_time.values()]


def measure(work, losses, *options, seconds=SECONDS):
    feed = f"udp://{_FEED[0]}:{_FEED[1]}"
    listening = ["--one-way", "--state", work.folder / "state"] * ("--one-way" in options)
    with (
        lan.segment(losses, MBIT, receivers=len(losses)) as segment,
        processes() as start,
        contextlib.ExitStack() as sockets,
    ):
        source, *players = (sockets.enter_context(_socket_on(segment, at)) for at in segment.hosts)
        viewers = []
        for name, player in zip(segment.receivers, players, strict=True):
            player.bind(_FEED)
            viewers.append(
                start(*segment.on(name), *work.receive(name, TO), *listening, "--out", feed)
            )
        for viewer in viewers:
            viewer.address()
        send = work.send(dict.fromkeys(segment.receivers, feed), TO, f"--latency={LATENCY}")
        start(*segment.on("sender"), *send, *options).address()
        warming, _ = _play(source, players, WARM_UP)
        before = segment.medium_bytes()
        sent, shares = _play(source, players, seconds, warming)
        down, up = (after - at for after, at in zip(segment.medium_bytes(), before, strict=True))
    usual = [share for share, loss in zip(shares, losses, strict=True) if loss == min(losses)]
    offered = sent * DATAGRAM_SIZE
    return {"down": down / offered, "up": up / offered, "worst": min(usual), "last": shares[-1]}


def one_feed(work, runs):
    if no_namespaces():
        return
    cases = {
        "1 at 10%": partial(measure, work, [0.1]),
        "8 at 10%": partial(measure, work, [0.1] * 8),
        "7 at 10%, and the last at 80%": partial(measure, work, [0.1] * 7 + [0.8]),
        "8 at 10%, one way": partial(measure, work, [0.1] * 8, "--one-way"),
    }
    costs = "Bytes sent for each of the feed's", "Bytes sent back"
    heading("Viewers and their loss", *costs, "In time, for the worst at 10%", "For the last")
    for label, figures in medians(cases, runs).items():
        down, up, worst, last = figures.values()
        row(label, f"{down:.2f}", f"{up:.2f}", f"{worst:.2%}", f"{last:.2%}")


SECTIONS = {"viewers": one_feed}
