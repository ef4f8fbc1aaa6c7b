"""What every demo runs: receivers, a link and a sender, as processes on loopback."""

import argparse
import asyncio
import contextlib
import tempfile
from collections.abc import AsyncIterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from inc_proto.channel.fading import FadingChannel
from inc_proto.cli import options
from inc_proto.cli.demo.children import Child, child_processes
from inc_proto.net.keyfiles import generate_keys

Report = dict[str, Any]


class Reports(NamedTuple):
    sender: Report
    link: Report
    receivers: dict[str, Report]


class Chain(NamedTuple):
    sender: Child
    link: Child
    receivers: list[Child]

    async def reports(self) -> Reports:
        """Once the sender has ended."""
        relaying = asyncio.ensure_future(self.link.report())
        try:
            sent = await self.sender.report()
            received = {receiver.label: await receiver.report() for receiver in self.receivers}
            self.link.stop()
            return Reports(sent, await relaying, received)
        finally:
            relaying.cancel()


@contextlib.asynccontextmanager
async def running_chain(
    outputs: Mapping[str, object],
    sending: Sequence[str],
    args: argparse.Namespace,
    show_progress: bool,
) -> AsyncIterator[Chain]:
    """`outputs` has each receiver's --out, and `sending` the arguments that say what to send."""
    listen = f"--listen={'wifi://' * FadingChannel.is_named_by(args.channel)}127.0.0.1:0"
    with tempfile.TemporaryDirectory(prefix="inc-proto-keys-") as scratch:
        keys = Path(scratch) / "keys"
        generate_keys(outputs, keys)
        async with child_processes() as children:
            receivers = [
                await children.start(
                    name, "receive", name, listen, f"--out={out}", f"--key={keys / name}.key",
                    "--once", "--quiet", *["--overwrite"] * args.overwrite,
                )
                for name, out in outputs.items()
            ]  # fmt: skip
            link = await children.start(
                "the link",
                *("link", listen, "--quiet", *_link_options(args)),
                *[f"{receiver.label}={await receiver.address()}" for receiver in receivers],
            )
            sender = await children.start(
                "the sender",
                *("send", f"--to={await link.address()}", f"--key={keys / 'sender.key'}", *sending),
                *[f"--field={args.field}", *[f"--scheme={args.scheme}"] * bool(args.scheme)],
                *[f"--rate={args.rate}"] * (args.half_duplex is not None),  # Nothing else tells it.
                *[f"--mcs={args.mcs}"] * (args.mcs is not None),
                *["--quiet"] * (args.quiet or not show_progress),
                show_stderr=show_progress,
            )
            yield Chain(sender, link, receivers)


def _link_options(args: argparse.Namespace) -> list[str]:
    return [
        f"--channel={args.channel}",
        f"--seed={args.seed}",
        *(f"{options.flag(name)}={value:f}" for name, value in options.impairments(args).items()),
        *["--unannounced"] * args.unannounced,
        *[f"--pcap={args.pcap}"] * (args.pcap is not None),
    ]
