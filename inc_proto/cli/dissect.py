"""`inc-proto dissect`."""

import argparse
import json
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from inc_proto.capture.dissection import Dissector, Entry, Totals
from inc_proto.capture.observer import Observer
from inc_proto.capture.overhearing import Overhearing
from inc_proto.capture.reading import read_capture
from inc_proto.capture.udp import Datagram
from inc_proto.capture.wording import describe, describe_wifi
from inc_proto.cli.keylog import read_key_log
from inc_proto.cli.output import printable
from inc_proto.errors import InputError
from inc_proto.net.keyfiles import load_key
from inc_proto.wire.keys import check_names


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help="pcap, pcapng, a modem's KISS bytes, or hex with one frame a line; gzipped or not; "
        "- for standard input",
    )
    keys = parser.add_mutually_exclusive_group()
    keys.add_argument("--key", metavar="FILE", help="a key file, to check tags and open ACKs")
    keys.add_argument(
        "--name",
        action="append",
        default=[],
        help="a receiver that used no key, to open its ACKs; repeat it for more",
    )
    parser.add_argument(
        "--keylog",
        metavar="FILE",
        help="what INC_PROTO_KEYLOG wrote, to open extended ACKs and the reverse channel",
    )
    parser.add_argument("--port", type=int, metavar="N", help="skip datagrams of other ports")
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="store here what was sent with --cleartext"
    )
    parser.add_argument("--json", action="store_true", help="print every field, as one JSON object")


def run(args: argparse.Namespace) -> int:
    if args.port is not None and not 1 <= args.port <= 65535:
        raise InputError(f"the port must be 1 to 65535, not {args.port}")
    key = None if args.key is None else load_key(args.key)
    logged = () if args.keylog is None else read_key_log(args.keylog)
    dissector = Dissector(Observer(key, args.name and check_names(args.name)), args.port, logged)
    show = _print_json if args.json else _print_lines
    if args.out is None:
        show(dissector.entries(_read(args.file)), dissector.totals)
        return 0
    from inc_proto.cli.recovery import recover  # It loads the whole file transfer.

    overhearing = Overhearing()
    show(dissector.entries(_overheard(_read(args.file), overhearing)), dissector.totals)
    recover(overhearing.streams, args.out)
    return 0


def _overheard(capture: Iterator[Datagram | None], by: Overhearing) -> Iterator[Datagram | None]:
    for datagram in capture:
        if datagram:
            by.take(datagram.payload)
        yield datagram


def _read(path: str) -> Iterator[Datagram | None]:
    try:
        with open(0, "rb", closefd=False) if path == "-" else Path(path).open("rb") as file:
            yield from read_capture(file)
    except (OSError, InputError) as error:
        reason = error.strerror if isinstance(error, OSError) else error
        source = "standard input" if path == "-" else path
        raise InputError(f"cannot read {source}: {reason}") from None


def _print_lines(entries: Iterator[Entry], totals: Totals) -> None:
    start = None
    for entry in entries:
        columns = [f"{entry['packet']:5}"]
        if entry["time"] is not None:
            start = entry["time"] if start is None else start
            columns.append(f"{entry['time'] - start:9.6f}")
        if entry["source"]:
            columns.append(f"{entry['source']} > {entry['destination']}")
        if "wifi" in entry:
            columns.append(describe_wifi(entry["wifi"]))
        line = printable("  ".join((*columns, describe(entry))))
        # A peer's text need not fit the terminal's encoding.
        encoding = sys.stdout.encoding or "utf-8"
        print(line.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    print(", ".join(f"{name.replace('_', ' ')}: {n:,}" for name, n in asdict(totals).items()))
    if totals.forward_secret:
        print("No key file opens an extended stream's ACKs or reverse channel; --keylog does.")
    if totals.unchecked_tags > totals.forward_secret:
        print("To check more tags, give the sender's --key, or with no key each receiver's --name.")


def _print_json(entries: Iterator[Entry], totals: Totals) -> None:
    """The object is printed as it grows, and is closed even if the file turns out damaged."""
    print('{"frames": [', end="")
    failure = None
    try:
        for index, entry in enumerate(entries):
            print("," if index else "", json.dumps(entry), sep="\n", end="")
    except InputError as error:
        failure = error
    reason = json.dumps(failure and str(failure))
    print(f'\n], "totals": {json.dumps(asdict(totals))}, "error": {reason}}}', flush=True)
    if failure:
        raise failure
