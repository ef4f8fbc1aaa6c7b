"""Options that several commands share, and their units."""

import argparse
from collections.abc import Callable
from typing import Any

from inc_proto import units
from inc_proto.errors import InputError

RADIOS = "; or a Wi-Fi card, as wifi:DEVICE; or a modem, as kiss://HOST:PORT or kiss:DEVICE"

CHANNEL_HELP = "a preset, loss:0.3, loss:0.1,0.4, bursty:0.3,20, a TOML file or reception logs"


def _option(parse: Callable[[str], float]) -> Callable[[str], float]:
    """argparse shows the text of no other kind of error."""

    def convert(text: str) -> float:
        try:
            return parse(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


bit_rate, byte_count, duration = map(_option, (units.bit_rate, units.byte_count, units.duration))


# For each of `MediumOptions`, how argparse reads it.
_MEDIUM_FLAGS: dict[str, dict[str, Any]] = {
    "mcs": {"metavar": "N", "help": "wifi: the rates to use, such as 2 or 0-4 (default: 0-7)"},
    "txdelay": {"metavar": "TIME", "help": "kiss: from keying up to data (default: 300ms)"},
    "duty_cycle": {"metavar": "SHARE", "help": "kiss: of any hour on the air, such as 10%%"},
    "longest_burst": {"metavar": "TIME", "help": "kiss: of the sender (default: 30s)"},
    "modem_buffer": {
        "metavar": "BYTES",
        "help": "kiss: what the sender's modem holds (default: 4096 if serial or --mtu <= 255)",
    },
    "serial_speed": {"metavar": "BITS", "help": "kiss: of a serial port (default: 115200)"},
    "keep_settings": {"action": "store_true", "help": "kiss: send the modem no settings"},
    "callsign": {"metavar": "CALL", "help": "kiss: send AX.25 frames from it, such as N0CALL-1"},
    "cleartext": {"action": "store_true", "help": "kiss: authenticate, but do not encrypt"},
}


def assignment(text: str, form: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not name or not value:
        raise InputError(f"{text!r} is not of the form {form}")
    return name, value


def add_reporting(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the statistics as JSON")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    # For `demo`, whose children must not outlive it however it ends.
    parser.add_argument("--stop-with-stdin", action="store_true", help=argparse.SUPPRESS)


def add_security(parser: argparse.ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--key", metavar="FILE", help="a key file from keygen")
    choice.add_argument("--insecure", action="store_true", help="use no key off loopback")
    parser.add_argument("--interface", metavar="IF", help="a device, or its IPv4 address")
    for name, how in _MEDIUM_FLAGS.items():
        parser.add_argument(flag(name), default=None, **how)


def security(args: argparse.Namespace) -> dict[str, Any]:
    """What `add_security` reads, as arguments for a Sender or a Receiver."""
    return {name: getattr(args, name) for name in ("key", "insecure", "interface", *_MEDIUM_FLAGS)}


def add_listening(parser: argparse.ArgumentParser, peer: str) -> None:
    """`peer` is what the help calls the other end."""
    parser.add_argument("name", metavar="NAME", help=f"the name by which the {peer} knows it")
    parser.add_argument(
        "--listen",
        required=True,
        metavar="HOST:PORT",
        help=f"a local address, or the group or broadcast address that the {peer} uses{RADIOS}",
    )


def add_coding(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--scheme",
        metavar="S",
        help="inc7, inc5, inc5-priority, routing, pairs or group (default: the best that applies)",
    )
    parser.add_argument(
        "--field", metavar="Q", type=int, default=2, help="2 (XOR, the default), 256, 65536 or 257"
    )


def add_sending(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--rate",
        type=bit_rate,
        metavar="BITS",
        help="bits per second on the medium, such as 50M (default: find it, except on kiss:)",
    )
    add_coding(parser)
    parser.add_argument(
        "--mtu",
        type=int,
        metavar="N",
        help="the largest IP packet on the medium, 576 to 9000 (default: 1500); "
        "on kiss:, the largest frame, 200 to 2046 (default: 500)",
    )
    parser.add_argument(
        "--ttl", type=int, default=1, metavar="N", help="multicast hops (default: 1)"
    )
    parser.add_argument(
        "--port", type=int, default=0, metavar="N", help="where replies come (default: any port)"
    )


def sending(args: argparse.Namespace) -> dict[str, Any]:
    """What `add_security` and `add_sending` read, as arguments for a Sender."""
    names = "rate", "scheme", "field", "mtu", "ttl", "port"
    return security(args) | {name: getattr(args, name) for name in names}


# Each option of the link: how to read it, its placeholder, and its help.
IMPAIRMENTS: dict[str, tuple[Callable[[str], float], str, str]] = {
    "rate": (bit_rate, "BITS", "bits per second on the medium, such as 50M (default: no limit)"),
    "delay": (duration, "TIME", "one-way delay, such as 300ms"),
    "jitter": (duration, "TIME", "random further delay, up to this"),
    "duplication": (float, "P", "chance that a datagram arrives twice"),
    "corruption": (float, "P", "chance that one bit of a datagram flips"),
    "ack_loss": (float, "P", "chance that a receiver's datagram is lost"),
    "half_duplex": (
        duration,
        "TURNAROUND",
        "one radio channel for all, such as 300ms; needs --rate",
    ),
}


def add_link_options(parser: argparse.ArgumentParser, channel: str | None) -> None:
    parser.add_argument(
        "--channel",
        metavar="C",
        required=channel is None,
        help=f"{CHANNEL_HELP}; or fading:12@1Hz for Wi-Fi"
        + (f" (default: {channel})" if channel else ""),
    )
    parser.add_argument("--seed", metavar="N", type=int, default=0, help="for the erasures")
    for name, (parse, placeholder, summary) in IMPAIRMENTS.items():
        parser.add_argument(flag(name), type=parse, metavar=placeholder, help=summary)
    parser.add_argument(
        "--unannounced", action="store_true", help="keep channel quality from the sender"
    )
    parser.add_argument("--pcap", metavar="FILE", help="record each frame that enters the medium")


def impairments(args: argparse.Namespace) -> dict[str, float]:
    return {name: value for name in IMPAIRMENTS if (value := getattr(args, name)) is not None}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
