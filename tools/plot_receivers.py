"""Plot packets per slot against the number of receivers: python -m tools.plot_receivers.

Each point is a whole transfer through the real protocol in virtual time. The link counts the
slots, so the handshake, control frames and the tail are all included. The defaults take 5 to 12
minutes and 1 GB, most of both for 32 receivers.
"""

import argparse
from pathlib import Path
from random import Random

from inc_proto.channel.files import load_channel
from inc_proto.link.machine import LinkSettings
from inc_proto.protocol.settings import SenderSettings
from inc_proto.sim.markdown import markdown_table
from inc_proto.sim.plots import plot_scaling
from inc_proto.sim.virtual_network import VirtualNetwork
from inc_proto.theory.capacity import BOUND, sum_rates

SCHEMES = ("group", "pairs", "routing")


def packets_per_slot(channel, scheme, packets, seed):
    names = tuple(f"rx{index}" for index in range(channel.receivers))
    settings, random = SenderSettings(names, scheme), Random(seed)
    data = {name: random.randbytes(packets * settings.packet_size) for name in names}
    network = VirtualNetwork(data, channel, settings, LinkSettings(seed=seed))
    if not network.run() or network.received != data:
        raise SystemExit(f"{scheme} did not deliver exact copies to {len(names)} receivers")
    return packets * len(names) / network.link.statistics.airtime


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channel", default="loss:0.5")
    parser.add_argument("--receivers", type=int, nargs="+", default=[2, 3, 4, 8, 16, 32])
    parser.add_argument("--packets", type=int, default=7000, help="for each receiver")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("docs/images/receivers.png"))
    args = parser.parse_args()

    rates = {name: [] for name in (BOUND, *SCHEMES)}
    print(markdown_table(["Receivers", *rates], []))
    for count in args.receivers:
        channel = load_channel(args.channel, count)
        rates[BOUND].append(sum_rates(channel, [1] * count)[BOUND])
        for scheme in SCHEMES:
            rates[scheme].append(packets_per_slot(channel, scheme, args.packets, args.seed))
        cells = (f"{values[-1]:.3f}" for values in rates.values())
        print(f"| {count} | {' | '.join(cells)} |", flush=True)
    title = f"{args.channel}, {args.packets:,} packets for each receiver"
    plot_scaling(title, args.receivers, rates, args.out)


if __name__ == "__main__":
    main()
