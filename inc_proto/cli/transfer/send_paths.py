"""The arguments of `inc-proto send` that say which files go to whom."""

import argparse
import glob
import os

from inc_proto.cli import options
from inc_proto.errors import InputError
from inc_proto.net.keyfiles import load_key
from inc_proto.transfer.listing.sources import LINK_CHOICES, Choices


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "paths",
        nargs="*",
        metavar="NAME=PATH",
        help="a receiver and a file, a folder, a pattern, a block device, - for standard input, "
        "or udp://HOST:PORT for a feed; repeat NAME for more paths",
    )
    parser.add_argument(
        "--all",
        nargs="+",
        action="append",
        default=[],
        metavar="PATH",
        help="for every receiver in the key file; with no key, for every one that is named",
    )
    parser.add_argument(
        "--links",
        choices=LINK_CHOICES,
        help="what to do with symbolic links in a folder (default: refuse the folder)",
    )
    parser.add_argument(
        "--exclude",
        action="append",
        default=[],
        metavar="GLOB",
        help="leave out what matches, such as '*.tmp' or build/; may be repeated",
    )
    parser.add_argument(
        "--stdin-name",
        default="stdin",
        metavar="FILE",
        help="the name under which standard input arrives (default: %(default)s)",
    )


def choices(args: argparse.Namespace) -> Choices:
    return Choices(args.links, tuple(args.exclude), args.stdin_name)


def paths_by_receiver(args: argparse.Namespace) -> dict[str, list[str]]:
    assignments, for_all = list(args.paths), []
    for first, *others in args.all:
        for_all += _expand(first)
        for text in others:  # `--all` takes every word up to the next option, NAME=PATH too.
            if "=" in text and not os.path.lexists(text):
                assignments.append(text)
            else:
                for_all += _expand(text)
    paths: dict[str, list[str]] = {}
    for text in assignments:
        if for_all and "=" not in text:
            paths.setdefault(text, [])
        else:
            name, path = options.assignment(text, "NAME=PATH")
            paths.setdefault(name, []).extend(_expand(path))
    if for_all and args.key:
        unnamed = [name for name in load_key(args.key).receivers if name not in paths]
        if unnamed and not all(paths.values()):  # A bare name looks as if it chose who gets it.
            raise InputError(
                f"--all would also reach {', '.join(unnamed)}; to choose, give each NAME=PATH"
            )
        paths |= {name: [] for name in unnamed}
    if not paths:
        lacking = "--key, or the receivers' names before it" if for_all else "--all PATH"
        raise InputError(f"{'--all needs' if for_all else 'give NAME=PATH, or'} {lacking}")
    return {name: for_all + own for name, own in paths.items()}


def _expand(path: str) -> list[str]:
    """A shell leaves a pattern after `NAME=` alone. A file of that very name comes first."""
    if os.path.lexists(path) or "://" in path:
        return [path]
    path = os.path.expanduser(path)
    if glob.escape(path) == path:
        return [path]
    if not (matches := sorted(glob.glob(path, recursive=True))):
        raise InputError(f"no file matches {path}")
    return [os.path.join(".", each) if each == "-" else each for each in matches]
