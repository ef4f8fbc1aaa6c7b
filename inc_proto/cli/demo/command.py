"""`inc-proto demo`: a sender, a link and receivers, as processes on loopback."""

import argparse
import filecmp
import tempfile
from collections.abc import Sequence
from pathlib import Path
from random import Random

from inc_proto.channel.fading import FadingChannel
from inc_proto.cli import options
from inc_proto.cli.demo import live
from inc_proto.cli.demo.chain import Reports, running_chain
from inc_proto.cli.output import amount, inform, print_json
from inc_proto.cli.running import run_command
from inc_proto.errors import InputError, TransferError
from inc_proto.limits import check_receivers
from inc_proto.protocol.settings import SenderSettings
from inc_proto.transfer.listing.sources import Source, list_sources
from inc_proto.wire.messages import ItemKind

_MAX_MADE_BYTES = 10**10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="*", metavar="FILE", help="one for each receiver (default: random files)"
    )
    parser.add_argument(
        "--receivers", type=int, metavar="K", help="how many, where FILE does not say (default: 2)"
    )
    parser.add_argument(
        "--size",
        type=options.byte_count,
        metavar="BYTES",
        help="of each random file (default: 10M)",
    )
    parser.add_argument("--same", action="store_true", help="send one file to all receivers")
    parser.add_argument("--out", metavar="DIR", help="keep the copies, as DIR/rx1/NAME and so on")
    parser.add_argument("--overwrite", action="store_true", help="replace copies that differ")
    options.add_coding(parser)
    options.add_link_options(
        parser, channel="two-state; with --same or over two receivers, loss:0.5"
    )
    parser.add_argument("--mcs", metavar="N", help="on a fading channel, the rates to use")
    live.add_arguments(parser)
    options.add_reporting(parser)


def run(args: argparse.Namespace) -> int:
    # These load numpy, which `--help` should not wait for.
    from inc_proto.cli.demo import fading
    from inc_proto.cli.link import link_settings
    from inc_proto.media.wifi.medium import allowed_rates
    from inc_proto.net.link import load_link_channel

    names = _receiver_names(args)
    _settle_options(args, len(names))
    rate = None if args.half_duplex is None else args.rate  # The sender is then given it too.
    scheme = SenderSettings(names, args.scheme, args.field, rate=rate).scheme.name
    channel = load_link_channel(args.channel, len(names))
    allowed_rates(args.mcs)
    link_settings(args)
    if args.live:
        return live.run(names, args)

    # It needs scipy, which a lean install lacks: find that out before the transfer.
    from inc_proto.cli.demo.figures import count_bytes, figures, print_summary

    with tempfile.TemporaryDirectory(prefix="inc-proto-demo-") as scratch:
        different = 1 if args.same else len(names)
        paths = [Path(file) for file in args.files] or _make_files(Path(scratch), different, args)
        paths *= len(names) // different
        sources = [list_sources([path]) for path in paths]
        if any(listed[0].item.kind is ItemKind.PIPE for listed in sources):
            raise InputError("the demo sends files and folders, not pipes")
        size = sum(source.item.size for listed in sources[:different] for source in listed)
        if not args.quiet:
            inform(
                f"sending {amount(size)} to {', '.join(names)} over {args.channel}, with {scheme}"
            )
        out = Path(args.out or Path(scratch) / "out")
        transfer = _transfer(dict(zip(names, paths, strict=True)), out, args)
        reports = run_command(transfer, spawns=True)
        verified = all(map(_is_copied, sources, (out / name for name in names)))

    paths = [path.resolve() for path in paths]
    if isinstance(channel, FadingChannel):
        measured = fading.figures(channel, reports.link, *count_bytes(reports, paths)[1:])
    else:
        announced = channel.announced and not args.unannounced and args.half_duplex is None
        measured = figures(channel, announced, reports, paths)
    report = {
        "verified": verified,
        "channel": args.channel,
        "scheme": scheme,
        "field": args.field,
        **measured,
        "operations": reports.sender["operations"],
        "seconds": reports.sender["seconds"],
        "sender": reports.sender,
        "link": reports.link,
    }
    if args.json:
        print_json(report)
    elif isinstance(channel, FadingChannel):
        fading.print_summary(report, channel)
    else:
        print_summary(report, channel)
    if not verified:
        raise TransferError("a copy differs from its original")
    return 0


def _settle_options(args: argparse.Namespace, receivers: int) -> None:
    is_fading = FadingChannel.is_named_by(args.channel or "")
    if args.mcs is not None and not is_fading:
        raise InputError("--mcs is for a fading channel, such as --channel fading:12@1Hz")
    if args.live:
        if args.files or args.size is not None or args.same or args.out or args.overwrite:
            raise InputError(
                "--live sends no files: leave out FILE, --size, --same, --out and --overwrite"
            )
        for name, default in live.DEFAULTS.items():
            if getattr(args, name) is None and not (is_fading and name in options.IMPAIRMENTS):
                setattr(args, name, default)
        args.delay = args.delay or 0.0
    elif given := [name for name in live.OWN_OPTIONS if getattr(args, name) is not None]:
        raise InputError(f"{options.flag(given[0])} is for --live")
    args.channel = args.channel or ("loss:0.5" if args.same or receivers > 2 else "two-state")


def _receiver_names(args: argparse.Namespace) -> tuple[str, ...]:
    if args.same and len(args.files) > 1:
        raise InputError("--same takes one FILE, or none for a random one")
    by_files = 0 if args.same else len(args.files)
    if (args.files and args.size is not None) or (
        by_files and args.receivers not in (None, by_files)
    ):
        raise InputError("--receivers and --size describe random files; leave out FILE, or them")
    count = by_files or (2 if args.receivers is None else args.receivers)
    check_receivers(count)
    return tuple(f"rx{number}" for number in range(1, count + 1))


def _make_files(folder: Path, count: int, args: argparse.Namespace) -> list[Path]:
    size, random = 10**7 if args.size is None else int(args.size), Random(args.seed)
    if size * count > _MAX_MADE_BYTES:
        raise InputError(f"the demo makes at most {amount(_MAX_MADE_BYTES)} of random files")
    paths = [folder / f"random-{number}.bin" for number in range(1, count + 1)]
    for path in paths:
        with path.open("wb") as file:
            for start in range(0, size, 1 << 20):
                file.write(random.randbytes(min(size - start, 1 << 20)))
    return paths


async def _transfer(paths: dict[str, Path], out: Path, args: argparse.Namespace) -> Reports:
    sending = [f"{name}={path.absolute()}" for name, path in paths.items()]
    outputs = {name: out / name for name in paths}
    async with running_chain(outputs, sending, args, show_progress=True) as chain:
        return await chain.reports()


def _is_copied(sources: Sequence[Source], folder: Path) -> bool:
    """A check of its own, byte by byte, that trusts neither side's word."""
    return all(
        (folder / source.item.name).is_dir()
        if source.item.kind is ItemKind.FOLDER
        else filecmp.cmp(source.path, folder / source.item.name, shallow=False)
        for source in sources
    )
