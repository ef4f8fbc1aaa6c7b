"""The IP tunnel under iperf3, ping, ssh and curl, beside kcptun and bare TCP."""

import contextlib
import filecmp
import functools
import itertools
import json
import re
import signal
import subprocess
import time
from statistics import mean, median

from tools import lan, tunnel_lab
from tools.benchmark.harness import MB, heading, in_turns, medians, row
from tools.tunnel_lab import HUB, Lab, inner, round_trips

MBIT, LOSS = 50, 0.3
# Seconds. Flows run on after the measured ones, so that none is measured with the medium to itself.
# BBR nearly pauses once in ten seconds, so that is the least that is fair to measure.
WARM_UP, MEASURED, RUN_ON = 3, 10, 1
PINGS, PING_INTERVAL = 190, 0.05  # They end before the flows do, even with a coarse timer.
# The best for this segment: no fixed parity, and no congestion control.
KCPTUN = [
    *("--mode=manual", "--nodelay=0", "--interval=10", "--resend=2", "--nc=1"),
    *("--sndwnd=256", "--rcvwnd=1024", "--mtu=1472", "--ds=0", "--ps=0"),
    *("--crypt=none", "--nocomp"),
]
_ports = itertools.count(5201)


@contextlib.contextmanager
def _lab(work, spokes=2, loss=LOSS, uplink_loss=0.0, mbit=MBIT, needs=()):
    if obstacle := tunnel_lab.obstacle("iperf3", "kcptun-server", "sshd", "scp", *needs):
        raise SystemExit(f"the tunnel's benchmark {obstacle}")
    with (
        lan.segment(loss, mbit, receivers=spokes, uplink_loss=uplink_loss) as segment,
        Lab(segment, work.folder) as lab,
    ):
        yield lab


def _iperf_server(lab):
    port = next(_ports)
    lab.serve(HUB, port, "iperf3", "--server", "--one-off", "--port", port)
    return port


def _start_downloads(lab, targets, control, seconds, *options):
    """One TCP flow to each spoke, from the iperf3 server that it reaches at (host, port)."""
    usual = ["--reverse", "--json", "--congestion", control, "--time", seconds, *options]
    return {
        name: lab.start(name, "iperf3", "--client", host, "--port", port, *usual)
        for name, (host, port) in targets.items()
    }


def _through_tunnel(lab, names=None):
    return {name: (inner(HUB), _iperf_server(lab)) for name in names or lab.spokes}


def _rates(download, seconds=120):
    """Mbit/s that the receiving iperf3 read, second by second."""
    report = json.loads(download.communicate(timeout=seconds)[0])
    if "error" in report:
        raise SystemExit(f"iperf3: {report['error']}")
    return [each["sum"]["bits_per_second"] / 1e6 for each in report["intervals"]]


def _goodput(downloads):
    return sum(mean(_rates(each)[WARM_UP:][:MEASURED]) for each in downloads.values())


def _download(lab, targets, control="cubic"):
    return _start_downloads(lab, targets, control, WARM_UP + MEASURED + RUN_ON)


def busy(work, control, *options, **segment):
    """Goodput, and a ping to a busy spoke meanwhile."""
    with _lab(work, **segment) as lab:
        lab.connect(*options)
        downloads = _download(lab, _through_tunnel(lab), control)
        time.sleep(WARM_UP)
        began = time.monotonic()
        cpu = lab.metrics(HUB)["process_cpu_seconds_total"]
        ping = lab.start(HUB, "ping", "-c", PINGS, "-i", PING_INTERVAL, inner("rx1"))
        taken = sorted(round_trips(ping.communicate()[0]).values())
        cpu = (lab.metrics(HUB)["process_cpu_seconds_total"] - cpu) / (time.monotonic() - began)
        return {
            "goodput": _goodput(downloads),
            "median": median(taken),
            "95%": taken[int(0.95 * len(taken))],
            "lost": 1 - len(taken) / PINGS,
            "cpu": cpu,
        }


def kcptun(work, **segment):
    with _lab(work, **segment) as lab:
        targets = {}
        for name in lab.spokes:
            port, target = next(_ports), f"127.0.0.1:{_iperf_server(lab)}"
            far = f"{lab.segment.hosts[HUB]}:{port}"
            lab.serve(HUB, port, "kcptun-server", "-l", far, "-t", target, *KCPTUN, protocol="udp")
            lab.serve(name, port, "kcptun-client", "-l", f"127.0.0.1:{port}", "-r", far, *KCPTUN)
            targets[name] = "127.0.0.1", port
        return {"goodput": _goodput(_download(lab, targets))}


def bare(work, **segment):
    with _lab(work, **segment) as lab:
        targets = {name: (lab.segment.hosts[HUB], _iperf_server(lab)) for name in lab.spokes}
        return {"goodput": _goodput(_download(lab, targets))}


def _compare(cases, runs):
    """The first case is the one that the others are set against."""
    results = medians(cases, runs)
    first = next(iter(results))
    heading("Case", "Mbit/s", f"Against {first}", "Ping, median", "95%", "Lost", "Hub's CPU")
    for name, each in results.items():
        rest = ["-"] * 4
        if "lost" in each:
            delays = (f"{1000 * each[key]:.0f} ms" for key in ("median", "95%"))
            rest = [*delays, f"{each['lost']:.1%}", f"{each['cpu']:.0%}"]
        ratio = each["goodput"] / results[first]["goodput"]
        row(name, f"{each['goodput']:.1f}", f"{ratio:.3f}", *rest)


def two_spokes(work, runs):
    case = functools.partial(functools.partial, busy, work)
    cases = {
        "kcptun": lambda: kcptun(work),
        "cubic": case("cubic"),
        "bbr": case("bbr"),
        "cubic, 10% loss on the way back": case("cubic", uplink_loss=0.1),
        "cubic, --scheme routing": case("cubic", "--scheme=routing"),
        "cubic, --rate 50M": case("cubic", f"--rate={MBIT}M"),
    }
    _compare(cases, runs)


def four_spokes(work, runs):
    cases = {
        "kcptun": lambda: kcptun(work, spokes=4),
        "cubic": lambda: busy(work, "cubic", spokes=4),
    }
    _compare(cases, runs)


def no_loss(work, runs):
    cases = {"bare TCP": lambda: bare(work, loss=0), "cubic": lambda: busy(work, "cubic", loss=0)}
    _compare(cases, runs)


def _lengthen(lab, host, milliseconds):
    """Put vde's wirefilter into that host's cable, since not every kernel has netem."""
    taps = (f"ip tuntap add {tap} mode tap" for tap in ("near", "far"))
    lab.segment.shell(
        "medium",
        *taps,
        "ip link add cable up type bridge mcast_snooping 0",
        f"ip link set {host} master cable",
        "ip link set near up txqueuelen 5000 master cable",
        "ip link set far up txqueuelen 5000 master air",
    )
    plug, kept_open = lab.folder / "cable", {"stdin": subprocess.PIPE}
    lab.start("medium", "vde_switch", "--hub", "--tap", "near", "--sock", plug, **kept_open)
    time.sleep(0.5)
    lab.start("medium", "wirefilter", "-v", f"{plug}:tap://far", "-d", milliseconds, **kept_open)


def long_path(work, runs, seconds=30):
    """From the flow's first second, so TCP's slow start counts."""

    def download(control):
        with _lab(work, spokes=1, loss=0.1, mbit=10, needs=["vde_switch", "wirefilter"]) as lab:
            _lengthen(lab, HUB, 300)
            lab.connect()
            (flow,) = _start_downloads(lab, _through_tunnel(lab), control, seconds).values()
            return {"goodput": mean(_rates(flow))}

    _compare({each: functools.partial(download, each) for each in ("cubic", "bbr")}, runs)


def idle(work, runs, seconds=10):
    heading("Idle, 8 spokes", "From the hub, kbit/s", "From the spokes", "Both")
    with _lab(work, spokes=8, loss=0) as lab:
        lab.connect()

        def sample():
            before = lab.segment.medium_bytes()
            time.sleep(seconds)
            after = lab.segment.medium_bytes()
            down, up = (8e-3 * (b - a) / seconds for a, b in zip(before, after, strict=True))
            return {"down": down, "up": up, "both": down + up}

        for loss in (0, LOSS):
            for name in lab.spokes:
                lab.segment.set_loss(name, loss)
            time.sleep(WARM_UP)
            figures = medians({"": sample}, runs)[""].values()
            row(f"{loss:.0%} loss", *(f"{figure:.1f}" for figure in figures))


def files(work, runs, size=10 * MB):
    original, copy = work.file("tunnel", size), work.folder / "copy"
    with _lab(work, uplink_loss=0.1) as lab:
        lab.connect()
        scp, far = ["scp", *lab.serve_ssh("rx1")], inner("rx1")
        curl = ["curl", "--noproxy", "*", "-sSf", "-o", copy]

        def timed(host, *command):
            copy.unlink(missing_ok=True)
            began = time.monotonic()
            lab.run(host, *command)
            seconds = time.monotonic() - began
            if not filecmp.cmp(original, copy, shallow=False):
                raise SystemExit(f"{command[0]} did not make an exact copy")
            return seconds

        commands = {
            "scp to a spoke": (HUB, *scp, original, f"{far}:{copy}"),
            "scp from a spoke": (HUB, *scp, f"{far}:{original}", copy),
            "scp between spokes": ("rx2", *scp, original, f"{far}:{copy}"),
            "curl to a spoke": ("rx1", *curl, f"{lab.serve_files(HUB)}/{original.name}"),
            "curl from a spoke": (HUB, *curl, f"{lab.serve_files('rx1')}/{original.name}"),
        }
        cases = {name: functools.partial(timed, *command) for name, command in commands.items()}
        heading(f"{size // MB} MB, exact", "Seconds")
        for name, taken in in_turns(cases, runs).items():
            row(name, f"{median(taken):.1f}")


def _outage(work, disturb, seconds):
    """Seconds from the end of `disturb` until a ping, and a TCP connection, move again."""
    with _lab(work) as lab:
        lab.connect()
        patience, targets = ["--rcv-timeout", 100_000], _through_tunnel(lab, ["rx1"])
        download = _start_downloads(lab, targets, "cubic", seconds, *patience)["rx1"]
        time.sleep(WARM_UP)

        def received():
            sockets = lab.segment.shell("rx1", "ss --tcp --info")
            return max(map(int, re.findall(r"bytes_received:(\d+)", sockets)), default=0)

        disturb(lab)
        ended, before, taken = time.monotonic(), received(), {}
        # More than the tunnel can have held, so that the sending TCP must have woken.
        checks = {"tcp": lambda: received() > before + MB}
        checks["ping"] = lambda: lab.answers(HUB, inner("rx1"), "-W0.2")
        while checks.keys() - taken:
            if download.poll() is not None:
                raise SystemExit(f"traffic did not return: {taken}")
            taken |= {
                name: time.monotonic() - ended
                for name, check in checks.items()
                if name not in taken and check()
            }
            time.sleep(0.05)
        _rates(download)  # It must end well.
        return taken


def _restart(host, number, pause=0):
    def disturb(lab):
        lab.stop_end(host, number)
        time.sleep(pause)
        lab.start_end(host)

    return disturb


def _black_out(lab):
    for host in (HUB, *lab.spokes):
        lab.segment.set_loss(host, 1)
    time.sleep(30)
    for host in (HUB, *lab.spokes):
        lab.segment.set_loss(host, 0 if host == HUB else LOSS)


def _outages(cases, runs):
    heading("After", "Seconds until a ping", "Until TCP has moved 1 MB")
    for name, each in medians(cases, runs).items():
        row(name, f"{each['ping']:.1f}", f"{each['tcp']:.1f}")


def restarts(work, runs):
    cases = {
        f"{number.name} and a new {role}": functools.partial(
            _outage, work, _restart(host, number), 9
        )
        for role, host in (("hub", HUB), ("spoke", "rx1"))
        for number in (signal.SIGTERM, signal.SIGKILL)
    }
    late = _restart("rx1", signal.SIGKILL, 8)
    _outages(cases | {"SIGKILL, and a new spoke 8 s later": lambda: _outage(work, late, 16)}, runs)


def blackout(work, runs):
    _outages({"30 s of blackout": lambda: _outage(work, _black_out, 39)}, runs)


def dead_spoke(work, runs):
    def third_dies():
        with _lab(work, spokes=3) as lab:
            lab.connect()
            downloads = _download(lab, _through_tunnel(lab))
            time.sleep(WARM_UP)  # So that its death falls in the measured seconds.
            lab.stop_end("rx3", signal.SIGKILL)
            del downloads["rx3"]
            return {"goodput": _goodput(downloads)}

    _compare({"two spokes": lambda: busy(work, "cubic"), "a third dies": third_dies}, runs)


def endurance(work, _runs, minutes=10):
    """A load that the link can carry, so that any packet lost is the tunnel's fault."""
    with _lab(work, uplink_loss=0.1) as lab:
        lab.connect()
        stream = ["--udp", "--bitrate=3M", "--length=1400", "--window=2M", "--bidir", "--json"]
        clients = [
            lab.start(name, "iperf3", "-c", host, "-p", port, "-t", 60 * minutes, "-i0", *stream)
            for name, (host, port) in _through_tunnel(lab).items()
        ]
        heading("Minute", *(f"{host}, MB" for host in lab.ends))
        for minute in range(1, minutes + 1):
            time.sleep(60)
            sizes = (lab.metrics(host)["process_resident_memory_bytes"] for host in lab.ends)
            row(minute, *(f"{size / MB:.1f}" for size in sizes))
        ends = [json.loads(client.communicate(timeout=60)[0])["end"] for client in clients]
        sums = [end[key] for end in ends for key in ("sum_received", "sum_received_bidir_reverse")]
        lost, sent = (sum(each[key] for each in sums) for key in ("lost_packets", "packets"))
        drops = {
            f"{host} {name}": count
            for host in lab.ends
            for name, count in lab.metrics(host).items()
            if name.startswith("dropped_packets") and count
        }
        print(f"\n{lost:,} of {sent:,} packets were lost. The tunnel counted: {drops or 'none'}.")


SECTIONS = {
    "tunnel": two_spokes,
    "tunnel-four": four_spokes,
    "tunnel-lossless": no_loss,
    "tunnel-far": long_path,
    "tunnel-idle": idle,
    "tunnel-files": files,
    "tunnel-restarts": restarts,
    "tunnel-blackout": blackout,
    "tunnel-dead": dead_spoke,
    "tunnel-endurance": endurance,
}
