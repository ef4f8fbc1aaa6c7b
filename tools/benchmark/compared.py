"""inc-proto beside uftp, aioquic and TCP, inside network namespaces."""

import importlib.util
import shutil
import sys
import time
from functools import partial
from pathlib import Path
from statistics import median

from tools import lan
from tools.benchmark.harness import MB, heading, in_turns, medians, processes, row, wait_until

STREAM_PEER = [sys.executable, Path(__file__).with_name("stream_peer.py")]
PATIENCE = 20  # Seconds for each 20 MB; a peer that needs longer is reported as unfinished.
AS_ROUTER = (
    "echo 1 > /proc/sys/net/ipv4/ip_forward",
    "echo 0 | tee /proc/sys/net/ipv4/conf/*/send_redirects",
    f"tc qdisc add dev {lan.DEVICE} root tbf rate 50mbit burst 16k latency 50ms",
)


def inc_proto(work, paths, addresses, mbit, options=()):
    """Each peer gives the listeners to start first, as (host, command), and the senders.

    Only uftp needs to be told the rate.
    """
    to = f"{lan.GROUP if len(paths) > 1 else addresses['rx1']}:9000"
    return [(name, work.receive(name, to)) for name in paths], [work.send(paths, to, *options)]


def uftp(work, paths, addresses, mbit):
    # Its rate is in kbit/s and leaves out some headers. Each file needs a run of its own.
    rate = round(970 * mbit / len(paths)) if mbit else -1
    listeners, senders = [], []
    for port, (name, path) in enumerate(paths.items(), 9000):
        address = addresses[name]
        daemon = ["uftpd", "-d", "-q", "-t", "-x0", "-B", 1 << 22, "-D", work.out / name]
        listeners.append((name, [*daemon, "-I", address, "-p", port]))
        tuning = ["-Y", "none", "-b", 1440, "-r", "0.005:0.002:0.05", "-s", 50, "-x0"]
        route = ["-I", addresses["sender"], "-M", address, "-H", address, "-p", port]
        senders.append(["uftp", *route, *tuning, "-R", rate, path])
    return listeners, senders


def stream(protocol, work, paths, addresses, mbit):
    def command(role, name, path):
        return [*STREAM_PEER, protocol, role, addresses[name], 9100, path]

    return (
        [
            (name, command("receive", name, work.out / name / path.name))
            for name, path in paths.items()
        ],
        [command("send", name, path) for name, path in paths.items()],
    )


def other_peers():
    peers = {"TCP": partial(stream, "tcp")}
    if shutil.which("uftp"):
        peers["uftp"] = uftp
    else:
        print("uftp is missing: apt-get install uftp\n")
    if importlib.util.find_spec("aioquic"):
        peers["aioquic"] = partial(stream, "quic")
    else:
        print("aioquic is missing: pip install '.[bench]'\n")
    return peers


def no_namespaces():
    if lan.obstacle():
        print(f"Skipped: this section {lan.obstacle()}.")
    return lan.obstacle()


def size_of(path):
    return path.stat().st_size if path.exists() else 0


def measure(work, peer, paths, loss=0, mbit=None, on_loopback=False):
    """The clock runs from starting the senders until the last copy is whole."""
    addresses = dict.fromkeys(lan.HOSTS, "127.0.0.1") if on_loopback else lan.HOSTS
    copies = {work.out / name / path.name: size_of(path) for name, path in paths.items()}
    total = sum(copies.values())
    work.clear(paths)
    listeners, senders = peer(work, paths, addresses, mbit)
    with lan.segment(loss, mbit) as segment, processes() as start:
        waiting = [
            start(*segment.on("sender" if on_loopback else host), *c) for host, c in listeners
        ]
        time.sleep(1.2)
        began = time.monotonic()
        sending = [start(*segment.on("sender"), *command) for command in senders]
        patience = PATIENCE * (total / (20 * MB) if on_loopback else 1)
        whole = wait_until(
            lambda: all(size_of(at) >= size for at, size in copies.items()), patience
        )
        seconds = time.monotonic() - began
        wait_until(lambda: not whole or all(each.ended() for each in sending), 3)
        down, up = segment.medium_bytes()
    if whole:
        work.verify(paths)
    return {
        "seconds": seconds if whole else float("inf"),
        "efficiency": total / max(down, 1),
        "uplink": up / max(down, 1),
        "cpu": sum(each.cpu for each in waiting + sending) / (total / 1e9),
        "memory": max(each.memory for each in waiting + sending),
    }


def lossy_segment(work, runs):
    if no_namespaces():
        return
    others = other_peers()
    ours = {"inc-proto": inc_proto}
    heading("Mbit/s", "Loss", "Tool", "Efficiency", "Seconds", "Uplink")
    for mbit, size, loss in [
        (50, 10, 0),
        (50, 10, 0.1),
        (50, 10, 0.3),
        (50, 10, 0.5),
        (200, 50, 0.3),
    ]:
        paths = {name: work.file(name, size * MB) for name in lan.RECEIVERS}
        cases = {
            name: partial(measure, work, peer, paths, loss, mbit)
            for name, peer in (ours | others).items()
        }
        # Stream protocols may crawl under loss. One that cannot finish is not tried again.
        crawling = {}
        for name in {"TCP", "aioquic"} & set(cases) if loss else ():
            if (first := cases[name]())["seconds"] == float("inf"):
                crawling[name] = first
                del cases[name]
        for name, result in (medians(cases, runs) | crawling).items():
            figures = (
                f"{result['efficiency']:.3f}",
                f"{result['seconds']:.2f}",
                f"{result['uplink']:.2%}",
            )
            unfinished = result["seconds"] == float("inf")
            row(
                mbit,
                f"{loss:.0%}",
                name,
                *(("", f"over {PATIENCE}", "") if unfinished else figures),
            )


def loopback(work, runs):
    if no_namespaces():
        return
    peers = {"inc-proto": inc_proto, **other_peers()}
    peers["inc-proto, --mtu 9000"] = partial(inc_proto, options=["--mtu", 9000])
    paths = {"rx1": work.file("rx1", 200 * MB)}
    cases = {
        name: partial(measure, work, peer, paths, on_loopback=True) for name, peer in peers.items()
    }
    results = medians(cases, runs)
    heading("Tool", "Mbit/s", "inc-proto against it", "CPU seconds for each GB", "Peak MB")
    for name, result in results.items():
        ratio = result["seconds"] / results["inc-proto"]["seconds"]
        figures = f"{result['cpu']:.1f}", f"{result['memory'] / MB:.0f}"
        row(name, f"{1600 / result['seconds']:.0f}", f"{ratio:.2f}", *figures)


def beside_tcp(work, control, paths, routed):
    """Shares of a 50 Mbit/s bottleneck while both run: the sender's device, or a router's."""
    work.clear(paths)
    bulk = {"rx1": work.file("tcp", 200 * MB)}
    tcp_copy = work.out / "rx1" / bulk["rx1"].name
    tcp_listeners, (tcp_sender,) = stream("tcp", work, bulk, lan.HOSTS, None)
    listeners, (sender,) = inc_proto(work, paths, lan.HOSTS, None)
    with lan.segment(0, None if routed else 50) as segment, processes() as start:
        if routed:
            segment.shell("rx2", *AS_ROUTER)
        via = f"via {lan.HOSTS['rx2']}" if routed else ""
        route = f"{lan.HOSTS['rx1']} {via} dev {lan.DEVICE} congctl {control}"
        segment.shell("sender", f"ip route add {route}")
        for host, command in tcp_listeners + listeners:
            start(*segment.on(host), *command)
        time.sleep(1.2)
        start(*segment.on("sender"), *tcp_sender)
        time.sleep(1)
        sending = start(*segment.on("sender"), *sender)
        # While our process loads, TCP is alone, and that time must not count towards its share.
        wait_until(lambda: any(at != tcp_copy for at in tcp_copy.parent.iterdir()), PATIENCE)
        began, before = time.monotonic(), size_of(tcp_copy)
        sending.wait()
        capacity = 50e6 / 8 * (time.monotonic() - began)
        shares = {"tcp": size_of(tcp_copy) - before, "ours": sum(map(size_of, paths.values()))}
    work.verify(paths)
    return {name: size / capacity for name, size in shares.items()}


def sharing(work, runs, routed=False):
    if no_namespaces():
        return
    names = ["rx1"] if routed else lan.RECEIVERS
    paths = {name: work.file(name, 20 * MB // len(names)) for name in names}
    offered = Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text().split()
    cases = {
        name: partial(beside_tcp, work, name, paths, routed)
        for name in ("cubic", "bbr")
        if name in offered
    }
    heading("TCP", "Its share", "Least to most", "Runs within 40 to 60%", "inc-proto's share")
    for name, results in in_turns(cases, runs).items():
        tcp, ours = ([each[side] for each in results] for side in ("tcp", "ours"))
        spread, even = f"{min(tcp):.0%} to {max(tcp):.0%}", sum(0.4 <= each <= 0.6 for each in tcp)
        row(name, f"{median(tcp):.0%}", spread, f"{even} of {runs}", f"{median(ours):.0%}")


def sharing_a_router(work, runs):
    sharing(work, runs, routed=True)
