"""`inc-proto demo --live`: the same feeds with linear repair and without, and their delays."""

import argparse
import math
from collections.abc import Sequence

from inc_proto.cli import options
from inc_proto.cli.demo.chain import Report, running_chain
from inc_proto.cli.output import amount, inform, print_json, print_table
from inc_proto.cli.running import run_command
from inc_proto.errors import InputError

DEFAULTS = {"channel": "loss:0.3", "rate": 10e6, "delay": 0.1, "seconds": 5.0, "per_second": 250.0}
OWN_OPTIONS = ("latency", "seconds", "per_second")

_PERCENTILES = (50, 90, 95, 99)
_RUNS = {"with_repair": "with linear repair", "without_repair": "without"}
_MOST_SECONDS, _MOST_PER_SECOND = 300, 10_000  # Each datagram's times are kept until the end.
_PATIENCE = 3.0  # Seconds, and as many round trips, without a datagram before the rest are lost.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    live = parser.add_argument_group(
        "live feeds", "The link defaults to --channel loss:0.3 --rate 10M --delay 100ms."
    )
    live.add_argument(
        "--live", action="store_true", help="time datagrams, with linear repair and without"
    )
    live.add_argument(
        "--latency",
        type=options.duration,
        metavar="TIME",
        help="give up what is so much later than the path's delay (default: give nothing up)",
    )
    live.add_argument(
        "--seconds", type=options.duration, metavar="TIME", help="to time each run (default: 5)"
    )
    live.add_argument(
        "--per-second", type=float, metavar="N", help="datagrams, in all feeds (default: 250)"
    )


def run(names: Sequence[str], args: argparse.Namespace) -> int:
    from inc_proto.net.arguments import as_latency

    as_latency(args.latency)
    if not (args.seconds <= _MOST_SECONDS and 0 < args.per_second <= _MOST_PER_SECOND):
        raise InputError(
            f"give --seconds up to {_MOST_SECONDS}, and --per-second up to {_MOST_PER_SECOND:,}"
        )
    if args.seconds * args.per_second < 10:
        raise InputError("--seconds times --per-second must make at least 10 datagrams")
    given = ("channel", "rate", "delay", *OWN_OPTIONS)
    report = {"feeds": len(names)} | {name: getattr(args, name) for name in given}
    for name in _RUNS:
        if not args.quiet:
            inform(f"timing {args.seconds:g} s of datagrams {name.replace('_', ' linear ')}")
        report[name] = run_command(_measure(names, name == "with_repair", args), spawns=True)
        args.pcap = None  # The capture is of the first run.
    if args.json:
        print_json(report)
    else:
        _print_summary(report)
    return 0


async def _measure(names: Sequence[str], repair: bool, args: argparse.Namespace) -> Report:
    from inc_proto.live.probe import Probe

    sending = [f"{name}=udp://127.0.0.1:0" for name in names]
    sending += [f"--latency={args.latency:f}"] if args.latency else []
    sending += [] if repair else ["--no-repair"]
    patience = _PATIENCE * (1 + 2 * args.delay) + (args.latency or 0)
    with Probe(len(names), args.seed).listening() as probe:
        outputs = {name: f"udp://{at}" for name, at in zip(names, probe.outputs, strict=True)}
        async with running_chain(outputs, sending, args, show_progress=False) as chain:
            inputs = [await chain.sender.address() for _ in names]
            delays = await probe.measure(
                inputs, args.per_second, args.seconds, args.delay, patience
            )
            for child in chain.sender, *chain.receivers:
                child.stop()
            sender, link, receivers = await chain.reports()
    percentiles = {f"delay_p{percent}": delays.percentile(percent) for percent in _PERCENTILES}
    return {
        "offered": len(delays.values),
        "arrived": delays.share_within(),
        **{name: value if value < math.inf else None for name, value in percentiles.items()},
        "bytes_per_byte": (link["downlink_bytes"] + link["uplink_bytes"]) / probe.delivered_bytes,
        "sender": sender,
        "link": link,
        "receivers": receivers,
    }


def _print_summary(report: Report) -> None:
    def row(name: str) -> list[str]:
        figures = report[name]
        delays = (figures[f"delay_p{percent}"] for percent in _PERCENTILES)
        return [
            _RUNS[name],
            f"{figures['arrived']:.1%}",
            *("lost" if delay is None else f"{1000 * delay:,.0f} ms" for delay in delays),
            f"{figures['bytes_per_byte']:.2f}",
        ]

    percents = (f"{percent}%" for percent in _PERCENTILES)
    print_table(["", "arrived", *percents, "bytes a byte"], map(row, _RUNS))
    link = f"at {amount(report['rate'], 'bit/s')}" if report["rate"] else f"on {report['channel']}"
    print(
        f"\nDelays are beyond the path's {1000 * report['delay']:g} ms, for "
        f"{report['per_second']:g} datagrams a second {link}.\n"
        "The last column is bytes on the medium, both ways, for each byte delivered."
    )
