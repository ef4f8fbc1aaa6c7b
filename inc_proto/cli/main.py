"""Pick a command, run it, and turn every expected failure into one line and an exit status."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NoReturn

from inc_proto.cli.output import complain
from inc_proto.errors import IncProtoError, InputError, TransferError

# Each has a summary, and a module here with `add_arguments(parser)` and `run(args) -> int`.
COMMANDS = {
    "demo": ("demo.command", "run a sender, a lossy link and receivers on this machine"),
    "send": ("transfer.send", "send files or live feeds to receivers"),
    "receive": ("transfer.receive", "receive files or a live feed"),
    "tunnel": ("tunnel", "carry IP between a hub and its spokes"),
    "link": ("link", "relay frames over an emulated lossy broadcast link"),
    "keygen": ("keygen", "make pre-shared keys"),
    "capacity": ("research.capacity", "compute what a channel can carry"),
    "simulate": ("research.simulate", "simulate queues under random arrivals"),
    "reproduce": ("research.reproduce", "reproduce the paper's figures and table"),
    "dissect": ("dissect", "explain the frames in a capture or in hex"),
    "conformance": (
        "conformance",
        "check an implementation: test vectors, or a whole program over UDP",
    ),
}

# What to install for a module, where pip does not know it by that name.
_DISTRIBUTIONS = {"distributed": "'dask[distributed]'"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def _key_log(command: str) -> AbstractContextManager[None]:
    path = os.environ.get("INC_PROTO_KEYLOG")
    if not path or command not in ("send", "receive", "tunnel"):
        return nullcontext()
    from inc_proto.cli.keylog import logging_keys

    return logging_keys(path)


def _run_command(name: str, arguments: Sequence[str]) -> int:
    home, summary = COMMANDS[name]
    # Only this one is imported: importing every command would slow the start of each.
    module = importlib.import_module(f"inc_proto.cli.{home}")
    parser = _Parser(prog=f"inc-proto {name}", description=f"{summary[0].upper()}{summary[1:]}.")
    module.add_arguments(parser)
    # Options may stand between NAME=PATH pairs; but that way of parsing loses a `--`,
    # and knows no subcommands.
    plainly = "--" in arguments or hasattr(module, "HAS_SUBCOMMANDS")
    parse = parser.parse_args if plainly else parser.parse_intermixed_args
    args = parse(arguments)
    with _key_log(name):
        status: int = module.run(args)
    sys.stdout.flush()
    return status


def _run(arguments: Sequence[str]) -> int:
    if arguments and arguments[0] in COMMANDS:
        return _run_command(arguments[0], arguments[1:])
    parser = _Parser(
        prog="inc-proto",
        description="Send different data to several receivers over one lossy broadcast link.",
    )
    parser.add_argument("--version", action="store_true", help="print the version and exit")
    commands = parser.add_subparsers(metavar="COMMAND")
    for name, (_, summary) in COMMANDS.items():
        commands.add_parser(name, help=summary)
    if not parser.parse_args(arguments).version:
        parser.error(f"name a command: {', '.join(COMMANDS)}")
    from importlib.metadata import version

    print(f"inc-proto {version('inc-proto')}")
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    # Nothing here multiplies large matrices, and idle BLAS threads cost start-up time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        if path := os.environ.get("INC_PROTO_TRACE"):
            importlib.import_module("inc_proto.cli.tracing").trace_to(path)
        return _run(sys.argv[1:] if arguments is None else arguments)
    except IncProtoError as error:
        complain(str(error))
        return 2 if isinstance(error, InputError) and not isinstance(error, TransferError) else 1
    except ModuleNotFoundError as error:
        library = (error.name or "inc_proto").partition(".")[0]
        if library == "inc_proto" or library in sys.stdlib_module_names:
            raise
        complain(f"this needs {library}; run: pip install {_DISTRIBUTIONS.get(library, library)}")
        return 2
    except BrokenPipeError:
        # Without this, Python reports the same closed pipe again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        return 1
    except KeyboardInterrupt:
        complain("interrupted")
        return 130
