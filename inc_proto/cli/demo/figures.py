"""The demo's figures: what crossed the link, beside what the channel allows."""

from collections.abc import Sequence
from pathlib import Path

from inc_proto.channel.model import Channel
from inc_proto.cli.demo.chain import Report, Reports
from inc_proto.cli.link import radio_summary
from inc_proto.cli.output import amount, print_table
from inc_proto.cli.research.common import channel_title, print_log_figures
from inc_proto.protocol.settings import SenderSettings
from inc_proto.theory.capacity import bound_is_tight, sum_rates
from inc_proto.theory.shared_content import common_bound, resending_rate

_FEW_PACKETS = 500  # For each receiver.


def count_bytes(reports: Reports, paths: Sequence[Path]) -> tuple[list[int], list[int], bool]:
    """By receiver, the bytes that it took and those that crossed for it; and if all took one file.

    `paths` has what each receiver was sent.
    """
    sender, _, received = reports
    packet_size = sender["packet_size"]
    # Neither what a receiver had already counts, nor what it was told in fewer bytes.
    taken = [
        min(report["transferred"], sender["receivers"][name]["packets"] * packet_size)
        for name, report in received.items()
    ]
    crossed = [0] * len(paths)
    for path, size in zip(paths, taken, strict=True):  # What several were sent crossed once.
        crossed[paths.index(path)] = max(crossed[paths.index(path)], size)
    return taken, crossed, len(set(paths)) == 1 and sum(map(bool, taken)) > 1


def figures(channel: Channel, announced: bool, reports: Reports, paths: Sequence[Path]) -> Report:
    sender, link, received = reports
    packet_size = sender["packet_size"]
    taken, crossed, same = count_bytes(reports, paths)
    if same:
        allowed = _allowed_in_common(channel, announced)
    else:
        allowed = _allowed_apart(channel, announced, crossed if len(set(paths)) > 1 else taken)
    packets = sum(-(-size // packet_size) for size in crossed)
    uncoded = allowed["routing"] * SenderSettings(tuple(received), "routing").packet_size
    return {
        "announced": announced,
        "same": same,
        "slots": link["slots"],
        "bytes": sum(crossed),
        "bytes_spared": sum(report["size"] for report in received.values()) - sum(taken),
        "packets": packets,
        "packets_per_slot": packets / link["airtime"],
        "gain": sum(crossed) / link["airtime"] / uncoded - 1,
        **allowed,
    }


def _allowed_apart(channel: Channel, announced: bool, sizes: Sequence[int]) -> Report:
    ratio = sizes if any(sizes) else [1] * len(sizes)
    rates = sum_rates(channel, ratio, announced=announced)
    tight = bound_is_tight(channel, ratio, rates, announced=announced)
    return {"capacity": rates["bound"], "bound_is_tight": tight, "routing": rates["routing"]}


def _allowed_in_common(channel: Channel, announced: bool) -> Report:
    return {
        "capacity": common_bound(channel, announced=announced),
        "bound_is_tight": not channel.recorded and (channel.modes == 1 or not announced),
        "routing": resending_rate(channel),
    }


def print_summary(report: Report, channel: Channel) -> None:
    print(channel_title(report["channel"], channel.receivers, report["announced"]))
    print_log_figures(channel)
    print()
    if report["packets"]:
        _print_rates(report, channel)
        operations = sorted(report["operations"].items())
        print_table(["operation", "frames"], ([name, f"{count:,}"] for name, count in operations))
        print()
    print(
        f"{report['packets']:,} packets in {report['slots']:,} slots "
        f"and {report['seconds']:.1f} s; "
        + ("all copies are exact" if report["verified"] else "A COPY DIFFERS")
    )
    if report["link"]["key_ups"]:
        print(radio_summary(report["link"]))
        print("Slots count only the sender's frames, so the gain leaves out turnarounds and ACKs.")
    if report["bytes_spared"]:
        print(f"{amount(report['bytes_spared'])} did not have to cross the link, and do not count.")
    if 0 < report["packets"] < _FEW_PACKETS * (1 if report["same"] else channel.receivers):
        print("The handshake's slots weigh on so few packets; try files of 1 MB or more.")


def _print_rates(report: Report, channel: Channel) -> None:
    bound = "capacity" if report["bound_is_tight"] else "outer bound"
    ours, baseline = report["scheme"], "routing, at its best"
    if report["same"]:
        ours, baseline = "linear repair", "resending until all have it"
    rows = (
        (f"{ours}, measured", report["packets_per_slot"], f"{report['gain']:+z.1%}"),
        (baseline, report["routing"], ""),
        (bound, report["capacity"], ""),
    )
    print_table(
        ["", "packets per slot", f"of {bound}", "gain in file bytes"],
        (
            [name, f"{rate:.3f}", f"{rate / report['capacity']:.1%}", gain]
            for name, rate, gain in rows
        ),
    )
    if report["same"]:
        print("The file counts once. Resending takes no account of the channel's state.")
    elif channel.recorded:
        print("Routing and the bound hold for independent slots with the log's joint frequencies.")
    elif channel.has_memory and not report["announced"]:
        print("Routing knows only the mean channel; the bound allows for following its bursts.")
    print()
