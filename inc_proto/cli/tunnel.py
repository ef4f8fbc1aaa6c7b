"""`inc-proto tunnel hub` and `inc-proto tunnel spoke`."""

import argparse
import asyncio
import contextlib
import logging
import re
import socket
from collections.abc import Iterable, Sequence
from dataclasses import asdict

from inc_proto.cli import options
from inc_proto.cli.moderation import loop_for
from inc_proto.cli.output import print_json
from inc_proto.cli.running import run_command, showing_notices
from inc_proto.errors import InputError
from inc_proto.media.choice import is_udp
from inc_proto.media.udp.address import Endpoint
from inc_proto.net.arguments import as_latency
from inc_proto.net.receiver import Receiver
from inc_proto.net.sender import Sender
from inc_proto.notices import Notices
from inc_proto.transfer.blocking import in_thread
from inc_proto.tunnel.ack_delay import DEFAULT_ACK_DELAY
from inc_proto.tunnel.addresses import (
    AddressPlan,
    Interface,
    Subnet,
    parse_interface,
    parse_subnet,
    routes_for,
)
from inc_proto.tunnel.device import Device, open_device
from inc_proto.tunnel.hub import Hub
from inc_proto.tunnel.peer import log, until_one_ends
from inc_proto.tunnel.reverse_path import warn_of_filtering
from inc_proto.tunnel.spoke import Spoke

HAS_SUBCOMMANDS = True
_LONGEST_ACK_DELAY = 0.5  # Seconds, as RFC 9293 has it.
_HOST_NAME = re.compile(r"[\w.-]*[a-z][\w-]*\.?:\d+", re.IGNORECASE)  # No mistyped IP address.
_RESOLVE_EVERY = 1.0  # Seconds.
_SPOKE_FORM = "NAME=IP[,SUBNET...]"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    roles = parser.add_subparsers(required=True, metavar="hub|spoke")
    summary = "the end whose broadcasts all spokes hear"
    hub = roles.add_parser("hub", help=summary, description=f"Run {summary}.")
    hub.set_defaults(role=_run_hub)
    hub.add_argument(
        "spokes",
        nargs="+",
        metavar=_SPOKE_FORM,
        help="a spoke, its inner addresses, and any subnets behind it",
    )
    hub.add_argument(
        "--to",
        required=True,
        metavar="HOST:PORT",
        help=f"a multicast group, a broadcast address, a link or one spoke{options.RADIOS}",
    )
    _add_shared(hub)
    options.add_sending(hub)
    hub.add_argument(
        "--no-relay",
        action="store_true",
        help="leave packets between spokes to this host's forwarding and firewall",
    )

    summary = "an end that listens to a hub"
    spoke = roles.add_parser("spoke", help=summary, description=f"Run {summary}.")
    spoke.set_defaults(role=_run_spoke)
    options.add_listening(spoke, "hub")
    _add_shared(spoke)
    spoke.add_argument(
        "--route",
        action="append",
        default=[],
        metavar="SUBNET",
        help="a subnet behind the hub or another spoke; repeat it for more",
    )
    spoke.add_argument(
        "--ack-delay",
        type=options.duration,
        default=DEFAULT_ACK_DELAY,
        metavar="TIME",
        help="on a lossy link, delay TCP from this end by up to this, so that BBR fills the link "
        f"(default: {1000 * DEFAULT_ACK_DELAY:g}ms)",
    )


def _add_shared(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--address",
        required=True,
        action="append",
        metavar="IP/PREFIX",
        help="this end's inner address, such as 10.99.0.1/24; repeat it for IPv6",
    )
    options.add_security(parser)
    parser.add_argument(
        "--device", default="inc0", metavar="NAME", help="the TUN device to make (default: inc0)"
    )
    parser.add_argument(
        "--latency",
        type=options.duration,
        metavar="TIME",
        help="the delay that this end's queues aim to add to a bulk flow "
        "(default: 100ms, the round trip on a long path, or 10s on kiss:)",
    )
    parser.add_argument("--metrics", metavar="HOST:PORT", help="serve Prometheus metrics here")
    parser.add_argument("--json", action="store_true", help="print the statistics as JSON at exit")
    parser.add_argument("--quiet", action="store_true", help="log only warnings")


def run(args: argparse.Namespace) -> int:
    args.latency = as_latency(args.latency)
    addresses = list(dict.fromkeys(map(parse_interface, _items(args.address))))
    with showing_notices(logging.WARNING if args.quiet else logging.INFO):
        if not run_command(_resolve_names(args)):
            return 0
        metrics = None if args.metrics is None else Endpoint.resolve(args.metrics, listening=True)
        end = args.role(args, addresses, metrics)
    if args.json:
        print_json(asdict(end.status()))
    return 0


async def _resolve_names(args: argparse.Namespace) -> bool:
    """Put addresses in place of host names, waiting as at boot. False if it is stopped first.

    It comes before the device, whose routes might cover the name server.
    """
    try:
        for flag in ("to", "listen", "metrics"):
            given = getattr(args, flag, None) or ""
            if is_udp(given) and _HOST_NAME.fullmatch(given):
                setattr(args, flag, str(await _resolve_when_possible(given, flag != "to")))
    except asyncio.CancelledError:
        return False
    return True


async def _resolve_when_possible(given: str, listening: bool) -> Endpoint:
    notices = Notices(log)
    while True:
        try:
            return await in_thread(lambda: Endpoint.resolve(given, listening=listening))
        except InputError as error:
            # Not only EAI_AGAIN: a name from DHCP or mDNS is unknown until its host is up.
            if not isinstance(error.__context__, socket.gaierror):
                raise
            notices.warn(f"waiting for the network: {error}")
        await asyncio.sleep(_RESOLVE_EVERY)


def _run_hub(args: argparse.Namespace, addresses: list[Interface], metrics: Endpoint | None) -> Hub:
    spokes: dict[str, list[Subnet]] = {}
    for text in args.spokes:
        name, subnets = options.assignment(text, _SPOKE_FORM)
        spokes.setdefault(name, []).extend(map(parse_subnet, _items([subnets])))
    plan = AddressPlan(addresses, spokes)
    sender = Sender(spokes, args.to, wait_for_network=True, **options.sending(args))
    _refuse_loop(args.to, args.interface, addresses, plan.routes)
    with open_device(args.device, addresses, plan.routes) as device:
        hub = Hub(sender, plan, device, latency=args.latency, relay=not args.no_relay)
        run_command(_serve(hub, device, args.interface, metrics), make_loop=loop_for(args.to))
    return hub


def _run_spoke(
    args: argparse.Namespace, addresses: list[Interface], metrics: Endpoint | None
) -> Spoke:
    routes = routes_for(map(parse_subnet, _items(args.route)), addresses)
    if args.ack_delay > _LONGEST_ACK_DELAY:
        raise InputError(f"the ACK delay can be at most {1000 * _LONGEST_ACK_DELAY:g}ms")
    receiver = Receiver(args.name, args.listen, wait_for_network=True, **options.security(args))
    _refuse_loop(args.listen, args.interface, addresses, routes)
    with open_device(args.device, addresses, routes) as device:
        spoke = Spoke(receiver, device, latency=args.latency, ack_delay=args.ack_delay)
        run_command(_serve(spoke, device, args.interface, metrics), make_loop=loop_for(args.listen))
    return spoke


def _items(lists: Iterable[str]) -> list[str]:
    return [item for text in lists for item in text.split(",")]


def _refuse_loop(
    outer: str, interface: str | None, addresses: Sequence[Interface], routes: Sequence[Subnet]
) -> None:
    """The tunnel's own frames must not be routed into it."""
    if not is_udp(outer):
        return
    ip = Endpoint.resolve(outer, listening=True, zone_may_come=True).ip
    for address in addresses:
        if ip in address.network:
            raise InputError(f"{ip} is outside the tunnel, so --address {address} cannot cover it")
    if interface or ip.is_loopback or ip.is_unspecified:
        return
    for route in routes:
        if ip in route:
            raise InputError(
                f"the route to {route} would send {ip} into the tunnel itself; "
                "name the real network with --interface"
            )


async def _serve(
    end: Hub | Spoke, device: Device, interface: str | None, metrics: Endpoint | None
) -> None:
    with contextlib.ExitStack() as stack:
        if metrics:
            from inc_proto.tunnel.metrics import serving_metrics

            bound = stack.enter_context(serving_metrics(metrics, end.status))
            log.info("metrics are at http://%s/metrics", bound)
        with contextlib.suppress(asyncio.CancelledError):  # Being stopped is how a service ends.
            await until_one_ends(
                end.run(), device.keep_configured(), warn_of_filtering(end.status, interface)
            )
