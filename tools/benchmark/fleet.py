"""One file to many receivers, beside uftp and NORM, inside network namespaces."""

import ctypes.util
import shutil
import sys
import time
from functools import partial
from pathlib import Path

from tools import lan
from tools.benchmark.compared import no_namespaces, size_of
from tools.benchmark.harness import MB, heading, medians, processes, row, wait_until

NORM_PEER = [sys.executable, Path(__file__).with_name("norm_peer.py")]
MBIT, SIZE = 20, 10 * MB
TO = f"{lan.GROUP}:9000"
PATIENCE = 60  # Seconds.
_USUAL_BYTES = 15.5 * MB  # For the image to 8 receivers at 30% loss.
HEADER_SHARE = 0.97  # uftp and NORM leave some headers out of their rate.


def inc_proto(work, image, names, own=None):
    """Each peer gives a listener's command for each receiver, and the sender's."""
    assignments = [f"{name}={path}" for name, path in (own or {}).items()]
    send = work.send(dict.fromkeys(names, image) if image else {}, TO)
    at = send.index("send") + 1
    return {name: work.receive(name, TO) for name in names}, [*send[:at], *assignments, *send[at:]]


def uftp(work, image, names):
    daemon = ["uftpd", "-d", "-q", "-t", "-x0", "-B", 1 << 22, "-I", lan.DEVICE, "-M", lan.GROUP]
    hosts = ",".join(lan.hosts(len(names))[name] for name in names)
    route = ["-I", lan.DEVICE, "-M", lan.GROUP, "-P", "239.66.0.2", "-H", hosts]
    tuning = ["-Y", "none", "-b", 1440, "-r", "0.005:0.002:0.05", "-s", 50, "-x0"]
    send = ["uftp", *route, *tuning, "-R", round(1000 * HEADER_SHARE * MBIT), image]
    return {name: [*daemon, "-D", work.out / name] for name in names}, send


def norm(work, image, names):
    def command(role, path, number):
        return [*NORM_PEER, role, lan.GROUP, lan.DEVICE, path, number]

    listeners = {
        name: command("receive", work.out / name / image.name, number)
        for number, name in enumerate(names, 1)
    }
    return listeners, [*command("send", image, len(names)), "--rate", HEADER_SHARE * MBIT * 1e6]


def peers():
    found = {"inc-proto": inc_proto}
    for name, peer, present, package in [
        ("uftp", uftp, shutil.which("uftp"), "uftp"),
        ("NORM", norm, ctypes.util.find_library("norm"), "libnorm1"),
    ]:
        if present:
            found[name] = peer
        else:
            print(f"{name} is missing: apt-get install {package}\n")
    return found


def _is_whole_or_hopeless(copy, size, sender):
    return size_of(copy) >= size or (sender and sender.ended())


def bytes_sent(process):
    """By the radio in that process's namespace. It is far cheaper than `Segment.counters`."""
    _, found, counts = Path(f"/proc/{process.pid}/net/dev").read_text().partition(f"{lan.DEVICE}:")
    return int(counts.split()[8]) if found else 0


def measure(work, commands, wanted, loss, late=None):
    """`wanted` lists (receiver, file). The clock runs from starting the sender to the last copy.

    `late` is a receiver that hears nothing until half of the usual airtime has passed.
    """
    listeners, send = commands
    ours = "inc_proto" in send
    copies = {work.out / name / path.name: size_of(path) for name, path in wanted}
    work.clear(listeners)
    with lan.segment(loss, MBIT, receivers=len(listeners)) as segment, processes() as start:
        waiting = [start(*segment.on(name), *listeners[name]) for name in listeners]
        for each in waiting if ours else ():
            each.address()
        if late:
            segment.set_loss(late, 1)
        time.sleep(0.2 if ours else 1 + len(listeners) / 16)
        began = time.monotonic()
        sender = start(*segment.on("sender"), *send)
        if late:
            wait_until(lambda: bytes_sent(sender) >= _USUAL_BYTES / 2, PATIENCE)
            segment.set_loss(late, loss)
        whole_after = []
        for copy, size in copies.items():
            wait_until(partial(_is_whole_or_hopeless, copy, size, sender), PATIENCE)
            if not wait_until(partial(_is_whole_or_hopeless, copy, size, None), 2):
                sender.stop().wait()
                raise SystemExit(f"{copy} did not arrive")
            whole_after.append(time.monotonic() - began)
        for each in [sender, *waiting] if ours else ():  # Our confirmations count; theirs do not.
            each.wait()
        down, up = segment.medium_bytes()
    for name, path in wanted:
        work.verify({name: path})
    return {
        "seconds": whole_after[-1],
        "seconds, but for the last": whole_after[-2],
        "bytes": down,
        "uplink": up / down,
    }


def fleet(count):
    return list(lan.hosts(count))[1:]


def same_file(work, peer, count, loss, size=SIZE, **options):
    image, names = work.file("image", size), fleet(count)
    wanted = [(name, image) for name in names]
    return measure(work, peer(work, image, names), wanted, loss, **options)


def with_own_files(work, image, size):
    """Eight receivers at 30% loss, each with a file of its own, and perhaps the image too."""
    own = {name: work.file(name, size) for name in fleet(8)}
    wanted = [*own.items(), *((name, image) for name in own if image)]
    return measure(work, inc_proto(work, image, list(own), own), wanted, 0.3)


def against_peers(count, work, runs):
    if no_namespaces():
        return
    tools = peers()
    heading("Receivers", "Loss", "Tool", "Efficiency", "Seconds", "Uplink")
    for loss in (0.1, 0.3):
        cases = {name: partial(same_file, work, tools[name], count, loss) for name in tools}
        for name, result in medians(cases, runs).items():
            figures = f"{SIZE / result['bytes']:.3f}", f"{result['seconds']:.2f}"
            row(count, f"{loss:.0%}", name, *figures, f"{result['uplink']:.2%}")


def mixed_jobs(work, runs):
    if no_namespaces():
        return
    image_to_eight = partial(same_file, work, inc_proto, 8)
    cases = {
        "The image": partial(image_to_eight, 0.3),
        "1 MB for each": partial(with_own_files, work, None, MB),
        "Both at once": partial(with_own_files, work, work.file("image", SIZE), MB),
        "The image, one receiver joining halfway": partial(image_to_eight, 0.3, late="rx8"),
        "The image, one receiver losing 80%": partial(image_to_eight, [0.3] * 7 + [0.8]),
    }
    results = medians(cases, runs)
    image, own, *_ = (result["bytes"] for result in results.values())
    columns = "MB on the medium", "Against the plain jobs", "Seconds", "But for the last copy"
    heading("8 receivers, 30% loss", *columns)
    plain_jobs = image, own, image + own, image, image
    for (name, result), plain in zip(results.items(), plain_jobs, strict=True):
        seconds = (f"{result[key]:.1f}" for key in ("seconds", "seconds, but for the last"))
        row(name, f"{result['bytes'] / MB:.2f}", f"{result['bytes'] / plain:.3f}", *seconds)


SECTIONS = {
    "fleet": partial(against_peers, 8),
    "fleet-32": partial(against_peers, 32),
    "fleet-mixed": mixed_jobs,
}
