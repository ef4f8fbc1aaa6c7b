"""Files and feeds on ns-3's Wi-Fi, beside TCP. Each run of a case has its own seed, from 1."""

import contextlib
import select
import socket
import sys
import time
from functools import partial
from statistics import median

from tools.benchmark.harness import MB, heading, processes, row, wait_until
from tools.wifi import lan, tcp

CARD = "wifi:mon0"
_TOLERABLE_LAG, _TRIES, _PATIENCE = 0.005, 3, 120
_DATAGRAM, _PER_SECOND, _LATENCY, _FEED_SECONDS = 1316, 247, 0.1, 15  # 2.6 Mbit/s.


def files(work, air, size, *options, same=False, to=CARD):
    """Mbit/s over all receivers, without start-up. The copies are compared."""
    paths = {name: work.file("all" if same else name, size) for name in air.receivers}
    work.clear(paths)
    with processes() as start:
        for receiver in [start(*air.on(name), *work.receive(name, to)) for name in paths]:
            receiver.address()
        air.counters(reset=True)
        report = start(*air.on("sender"), *work.send(paths, to, *options)).wait().report()
    work.verify(paths)
    return (8e-6 * size * len(paths) / report["seconds"],)


def over_tcp(air, size):
    """None if it stalls, as now and then it does."""
    with processes() as start:
        for sink in [start(*air.on(name), sys.executable, tcp.__file__) for name in air.receivers]:
            sink.address()
        air.counters(reset=True)
        hosts = [air.hosts[name] for name in air.receivers]
        source = start(*air.on("sender"), sys.executable, tcp.__file__, size, *hosts)
        if not wait_until(source.ended, _PATIENCE):
            return None
    return (8e-6 * size * len(hosts) / source.wait().report(),)


def feeds(work, air, seconds=_FEED_SECONDS):
    """The share of datagrams that came in time, and that of the time when the channel was busy."""
    with processes() as start, contextlib.ExitStack() as opened:

        def bound(host):
            with lan.inside(air.namespace(host)):
                sock = opened.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            sock.bind(("127.0.0.1", 6000))
            return sock

        source, sinks = bound("sender"), [bound(name) for name in air.receivers]
        for name in air.receivers:
            out = "--out=udp://127.0.0.1:6000", f"--key={work.keys / name}.key", "--quiet"
            start(
                *air.on(name), *work.inc_proto, "receive", name, f"--listen={CARD}", *out
            ).address()
        inputs = [("127.0.0.1", 5000 + at) for at in range(len(sinks))]
        urls = {name: f"udp://127.0.0.1:{5000 + at}" for at, name in enumerate(air.receivers)}
        start(*air.on("sender"), *work.send(urls, CARD, f"--latency={_LATENCY}")).address()
        _play(source, inputs, sinks, 2)  # The receivers join meanwhile.
        air.counters(reset=True)
        in_time, counters = _play(source, inputs, sinks, seconds), air.counters()
    return in_time, (counters["down_airtime"] + counters["up_airtime"]) / seconds


def _play(source, inputs, sinks, seconds):
    """Each datagram begins with the time at which it was sent."""
    count, began, in_time = int(seconds * _PER_SECOND) * len(inputs), time.monotonic(), 0
    for number in range(count + 1):
        due = began + number / count * seconds + 2 * _LATENCY * (number == count)
        while (left := due - time.monotonic()) > 0:
            for sink in select.select(sinks, [], [], left)[0]:
                sent_at = int.from_bytes(sink.recv(_DATAGRAM)[:8]) / 1e9
                in_time += max(began, time.monotonic() - _LATENCY) <= sent_at
        if number < count:
            datagram = time.monotonic_ns().to_bytes(8).ljust(_DATAGRAM, b"\0")
            source.sendto(datagram, inputs[number % len(inputs)])
    return in_time / count


def _medians(runs, snrs, doppler, measure):
    if obstacle := lan.obstacle():
        raise SystemExit(f"simulated Wi-Fi {obstacle}")

    def run(seed):
        for _ in range(_TRIES):
            with lan.channel(snrs, doppler, seed) as air:
                if (result := measure(air)) and air.counters()["lag_mean"] <= _TOLERABLE_LAG:
                    return result
        raise SystemExit("the machine is too busy to simulate the channel, or TCP keeps stalling")

    return [median(each) for each in zip(*map(run, range(1, runs + 1)), strict=True)]


def _ours(work, runs, snrs, doppler, size, *options, same=False):
    return _medians(runs, snrs, doppler, lambda air: files(work, air, size, *options, same=same))[0]


def beside_tcp(work, runs):
    heading("Job", "Signal to noise", "Fading", "Mbit/s", "TCP's Mbit/s", "Ratio")
    apart = [(12, 1), (12, 10), (12, 200), (20, 10), (30, 10)]
    jobs = [("5 MB each to four", 4, 5 * MB, False, *each) for each in apart]
    jobs.append(("One 2 MB file to eight", 8, 2 * MB, True, 12, 10))
    for label, count, size, same, snr, doppler in jobs:
        ours = _ours(work, runs, [snr] * count, doppler, size, same=same)
        (theirs,) = _medians(runs, [snr] * count, doppler, partial(over_tcp, size=size))
        figures = (f"{each:.1f}" for each in (ours, theirs, ours / theirs))
        row(label, f"{snr} dB", f"{doppler} Hz", *figures)


def parts(work, runs):
    """Four receivers at 12 dB. At 200 Hz a report is stale when it arrives."""
    heading("Options", *(f"Mbit/s at {doppler} Hz" for doppler in (1, 10, 200)))
    for options in ("", "--scheme=routing", "--mcs=3", "--mcs=3 --scheme=routing"):
        rates = (_ours(work, runs, [12] * 4, at, 5 * MB, *options.split()) for at in (1, 10, 200))
        row(options or "none", *(f"{rate:.1f}" for rate in rates))


def unequal(work, runs):
    heading("Rates, for receivers at 30 and 12 dB", "Mbit/s")
    for mcs in ("0-7", "1", "2", "3", "4"):
        row(f"--mcs {mcs}", f"{_ours(work, runs, [30, 12], 10, 3 * MB, f'--mcs={mcs}'):.1f}")


def live(work, runs):
    heading("Job", "In time", "Channel busy")
    in_time, busy = _medians(runs, [15, 15], 10, partial(feeds, work))
    row("Two feeds of 2.6 Mbit/s at 15 dB, within 100 ms", f"{in_time:.2%}", f"{busy:.1%}")


SECTIONS = {"wifi": beside_tcp, "wifi-parts": parts, "wifi-rates": unequal, "wifi-live": live}
