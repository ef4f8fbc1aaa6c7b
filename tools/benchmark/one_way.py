"""Files to listeners that never answer, inside network namespaces."""

from functools import partial

import numpy as np

from inc_proto.coding.coefficients import selection
from inc_proto.coding.linear import BlockDecoder
from inc_proto.limits import MAX_PARCEL_PACKETS
from inc_proto.protocol.one_way.provision import RISK, Provision
from tools import lan
from tools.benchmark.compared import no_namespaces
from tools.benchmark.fleet import MBIT, SIZE, TO, bytes_sent
from tools.benchmark.harness import MB, heading, medians, processes, row, wait_until

_CAROUSEL_SIZE = 100 * MB
_PASS = 1.05 * _CAROUSEL_SIZE  # Bytes on the medium while each packet goes once.


def _listen(work, name):
    return [*work.receive(name, TO), "--one-way", "--state", work.folder / "state"]


def _send(work, paths, mbit, *options):
    return work.send(paths, TO, "--one-way", "--rate", f"{mbit}M", *options)


def _datagrams_sent(segment, host):
    """Bytes on the medium would count the kernel's own reports of multicast membership."""
    names, counts = map(str.split, segment.shell(host, "grep ^Udp: /proc/net/snmp").splitlines())
    return int(counts[names.index("OutDatagrams")])


def _once(work, size, listeners, loss, mbit, *options):
    """With --repeat, the sender is stopped when all are done."""
    paths = dict.fromkeys(list(lan.hosts(listeners))[1:], work.file("image", size))
    work.clear(paths)
    with lan.segment(loss, mbit, receivers=listeners) as segment, processes() as start:
        waiting = [start(*segment.on(name), *_listen(work, name)) for name in paths]
        for each in waiting:
            each.address()
        sender = start(*segment.on("sender"), *_send(work, paths, mbit, *options))
        for each in waiting:
            each.wait()
        (sender.stop() if "--repeat" in options else sender).wait()
        down, up = segment.medium_bytes()[0], sum(_datagrams_sent(segment, at) for at in paths)
    work.verify(paths)
    memory = {"sender": sender.memory, "listener": max(each.memory for each in waiting)}
    return {"efficiency": size / down, "back": up, **memory}


def efficiency(work, runs):
    if no_namespaces():
        return
    cases = {loss: partial(_once, work, SIZE, 8, loss, MBIT, "--loss", loss) for loss in (0.1, 0.3)}
    heading("Loss, and `--loss`", "File bytes over bytes on the medium", "Datagrams sent back")
    for loss, figures in medians(cases, runs).items():
        row(f"{loss:.0%}", f"{figures['efficiency']:.3f}", figures["back"])


def _carousel(work, loss, deaf_from, deaf_to):
    """The listener is deaf between those shares of the first pass."""
    paths = {"rx1": work.file("image", _CAROUSEL_SIZE)}
    work.clear(paths)
    with lan.segment(loss, MBIT, receivers=1) as segment, processes() as start:
        listener = start(*segment.on("rx1"), *_listen(work, "rx1"))
        listener.address()
        sender = start(*segment.on("sender"), *_send(work, paths, MBIT, "--repeat"))
        marks = []
        for share, new_loss in ((deaf_from, 1), (deaf_to, loss)):
            wait_until(lambda share=share: bytes_sent(sender) >= share * _PASS, 600)
            segment.set_loss("rx1", new_loss)
            marks.append(bytes_sent(sender))
        listener.wait()
        heard = (bytes_sent(sender) - marks[1] + marks[0]) * (1 - loss)
    work.verify(paths)
    return {"heard": heard / _CAROUSEL_SIZE}


def carousel(work, runs):
    if no_namespaces():
        return
    cases = {
        "The first 40% of the first pass": partial(_carousel, work, 0, 0, 0.4),
        "Its last 40%": partial(_carousel, work, 0, 0.6, 1),
        "40% of all frames, at random": partial(_carousel, work, 0.4, 0, 0),
    }
    heading("The listener misses", "Bytes heard until it exits, over the file's")
    for label, figures in medians(cases, runs).items():
        row(label, f"{figures['heard']:.3f}")


def memory(work, runs):
    if no_namespaces():
        return
    once = partial(_once, work, 1000 * MB, 1, 0.05, 200)
    heading("1 GB at 200 Mbit/s and 5% loss", "Sender's peak memory", "Listener's")
    for label, peak in medians(
        {"Once": once, "`--repeat`": partial(once, "--repeat")}, runs
    ).items():
        row(label, *(f"{peak[end] / MB:.0f} MB" for end in ("sender", "listener")))


def _failures(loss, frames, blocks):
    """Only a block with few frames to spare is decoded: the rest add under 1 failure in 10^7."""
    random, failed = np.random.default_rng(0), 0
    heard = random.binomial(frames, 1 - loss, blocks)
    for count in heard[heard < MAX_PARCEL_PACKETS + 20]:
        decoder, first = BlockDecoder(MAX_PARCEL_PACKETS, 1), int(random.integers(1 << 32))
        for at in sorted(random.permutation(frames)[:count].tolist()):
            if at < MAX_PARCEL_PACKETS:
                decoder.add_packet(at, b"")
            elif decoder.lacking:
                decoder.add_sum(selection(first + at, MAX_PARCEL_PACKETS), b"")
        failed += decoder.lacking > 0
    return failed


def risk(work, runs):
    """With no clock: the frames that each block of 10 MB gets, through the real decoder."""
    blocks = 200_000 * runs
    heading("Loss", "Frames for 1024 packets", "Blocks", "Failures allowed for", "Failures")
    for loss in (0.1, 0.3):
        (frames,) = Provision(loss, 8, 0).frames([MAX_PARCEL_PACKETS], is_all=False)
        failed = _failures(loss, frames, blocks)
        row(f"{loss:.0%}", frames, f"{blocks:,}", f"{blocks * RISK / 8:g}", failed)


SECTIONS = {"one-way": efficiency, "risk": risk, "carousel": carousel, "one-way-memory": memory}
