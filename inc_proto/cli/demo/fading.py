"""The demo's figures on a fading link: what it carried, beside senders that know no signal."""

from collections.abc import Sequence
from math import prod

from inc_proto.channel.fading import FadingChannel
from inc_proto.channel.wifi_rates import BIT_RATES, airtime
from inc_proto.cli.demo.chain import Report
from inc_proto.cli.output import amount, print_table, signal_cells
from inc_proto.link.fading import usual_chance
from inc_proto.media.wifi.medium import MAX_FRAME
from inc_proto.wire.wifi import OVERHEAD

_FRAME = MAX_FRAME - OVERHEAD
_MOST_TRIES = 10_000  # A rate that needs more for one packet is of no use.
_FEW_FADES = 20


def figures(channel: FadingChannel, link: Report, crossed: Sequence[int], same: bool) -> Report:
    """In bits of files for each second of airtime. `crossed` has the bytes for each receiver."""
    sizes = crossed if any(crossed) else [1] * len(crossed)
    costs = [_costs(channel, mcs, sizes, same) for mcs in range(len(BIT_RATES))]
    fixed = 8 * sum(sizes) / min(map(sum, costs))
    seconds = link["downlink_seconds"] + link["uplink_seconds"]
    return {
        "same": same,
        "bytes": sum(crossed),
        "airtime": seconds,
        "goodput": 8 * sum(crossed) / seconds,
        "fixed_rate": fixed,
        "rate_for_each": 8 * sum(sizes) / sum(map(min, zip(*costs, strict=True))),
        "gain": 8 * sum(crossed) / seconds / fixed - 1,
    }


def _costs(channel: FadingChannel, mcs: int, sizes: Sequence[int], same: bool) -> list[float]:
    """The seconds to resend each file until it arrives, with free ACKs and no header of ours."""
    misses = [1 - usual_chance(snr, channel.doppler, mcs) for snr in channel.mean_snrs]
    for_a_byte = airtime(_FRAME, BIT_RATES[mcs]) / _FRAME
    if same:
        tries = sum(1 - prod(1 - miss**done for miss in misses) for done in range(_MOST_TRIES))
        return [sum(sizes) * for_a_byte * tries]
    return [
        size * for_a_byte / max(1 - miss, 1 / _MOST_TRIES)
        for size, miss in zip(sizes, misses, strict=True)
    ]


def print_summary(report: Report, channel: FadingChannel) -> None:
    rows = [
        ("linear repair" if report["same"] else report["scheme"], "measured", "goodput"),
        *[("the best rate for each receiver", "computed", "rate_for_each")] * (not report["same"]),
        ("the best fixed rate", "computed", "fixed_rate"),
    ]
    print_table(
        ["", "Mbit/s of airtime", "gain"],
        (
            [
                f"{name}, {how}",
                f"{report[key] / 1e6:.1f}",
                f"{report[key] / report['fixed_rate'] - 1:+z.0%}" * (key != "fixed_rate"),
            ]
            for name, how, key in rows
        ),
    )
    print("Computed: with no signal reports and no coding, and with ACKs that take no airtime.\n")
    print_table(
        ["receiver", "loss", "last signal", "usual rate"],
        (
            [name, f"{flow['loss']:.1%}", *signal_cells(flow["signal"], flow["rate"])]
            for name, flow in report["sender"]["receivers"].items()
        ),
    )
    print(
        f"\n{amount(report['bytes'])} in {report['airtime']:.1f} s of airtime "
        f"and {report['seconds']:.1f} s; "
        + ("all copies are exact" if report["verified"] else "A COPY DIFFERS")
    )
    if 0 < channel.doppler * report["seconds"] < _FEW_FADES:
        print("So short a run meets few fades; its gain varies with --seed.")
