"""`inc-proto capacity`: what each scheme can carry on a channel."""

import argparse
from collections.abc import Mapping
from pathlib import Path

from inc_proto.cli.output import print_json, print_table
from inc_proto.cli.research.common import (
    add_channel_options,
    channel_and_ratio,
    channel_title,
    log_figures,
    print_log_figures,
)
from inc_proto.coding.schemes import SCHEMES
from inc_proto.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_channel_options(parser)
    parser.add_argument(
        "--plot", metavar="FILE", type=Path, help="draw two receivers' regions (.png, .svg, .pdf)"
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def run(args: argparse.Namespace) -> int:
    channel, ratio = channel_and_ratio(args)
    if args.plot and channel.receivers != 2:
        raise InputError(f"--plot draws the regions of two receivers, not {channel.receivers}")

    from inc_proto.theory.capacity import bound_is_tight, regions, sum_rates
    from inc_proto.theory.coding_network import coding_network
    from inc_proto.theory.stability import proportionally_fair

    announced = channel.announced and not args.unannounced
    known = channel if announced else channel.averaged()
    rates = sum_rates(channel, ratio, announced=announced)
    tight = bound_is_tight(channel, ratio, rates, announced=announced)
    gains = _gains_in_bytes(rates, channel.receivers)
    fair = proportionally_fair(coding_network(known)) if channel.receivers == 2 else None
    title = channel_title(args.channel, channel.receivers, announced)
    if args.plot and fair:
        from inc_proto.sim.plots import plot_regions

        mean = "" if announced else " on the mean channel"
        plot_regions(f"{title}\nStable regions{mean}", regions(known), fair, args.plot)
    if args.json:
        print_json(
            {
                "channel": args.channel,
                "receivers": channel.receivers,
                "ratio": ratio,
                "announced": announced,
                "read_as": channel.read_as,
                **log_figures(channel),
                "sum_rate": rates,
                "gain": gains,
                "bound_is_tight": tight,
                "proportionally_fair": fair,
            }
        )
        return 0
    print(title)
    print_log_figures(channel)
    print()
    shown = {name: f"{gain:+z.1%}" for name, gain in gains.items()}
    print_table(
        ("Scheme", "Sum rate", "Against routing", "Gain in file bytes"),
        (
            (name, f"{rate:.4f}", f"{rate / rates['routing']:.3f}", shown.get(name, ""))
            for name, rate in rates.items()
        ),
    )
    print("\nRates are packets per unit of airtime. The gain charges the longer header of a sum.")
    if channel.recorded:
        print("All hold for independent slots with the log's joint frequencies. A sender that")
        print("follows its bursts can do better, even than the bound.")
    elif channel.has_memory and not announced:
        print("The schemes know only the mean channel; the bound allows for following its bursts.")
    print("The bound is the capacity." if tight else "The bound is not known to be tight.")
    if channel.receivers > 2:
        print("Transfers use group, which has no formula; `simulate --scheme group` measures it.")
    if fair:
        print(f"The proportionally fair rates are {fair[0]:.4f} and {fair[1]:.4f}.")
    return 0


def _gains_in_bytes(rates: Mapping[str, float], receivers: int) -> dict[str, float]:
    """Over routing, with the packets that each scheme fits into frames of the default size."""
    from inc_proto.protocol.settings import SenderSettings

    names = tuple(f"rx{number}" for number in range(receivers))
    carried = {
        name: rate * SenderSettings(names, scheme).packet_size
        for name, rate in rates.items()
        if (scheme := name.removesuffix("-slow").removesuffix("-fast")) in SCHEMES
    }
    return {name: size / carried["routing"] - 1 for name, size in carried.items()}
