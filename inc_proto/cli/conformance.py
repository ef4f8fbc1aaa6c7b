"""`inc-proto conformance`."""

import argparse
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

from inc_proto.cli.output import complain, print_json, printable
from inc_proto.conformance.cases import ALL_GROUPS, VECTORS_VERSION, export_vectors, load_cases
from inc_proto.conformance.judge import MAX_BREAKDOWNS, Result, Verdict, run_cases
from inc_proto.conformance.lines import Ask, serve
from inc_proto.errors import InputError

_MAX_TIMEOUT = 3600.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "program",
        nargs="*",
        metavar="COMMAND",
        help="after --, a program that speaks the line protocol (default: this implementation), "
        "or the sender or receiver to judge",
    )
    parser.add_argument(
        "--only",
        action="append",
        default=[],
        metavar="NAME",
        help="run only this GROUP or GROUP/CASE, or a sender's or receiver's CASE; may be "
        f"repeated. Groups: {', '.join(ALL_GROUPS)}",
    )
    parser.add_argument(
        "--extensions", action="store_true", help="run or export the extensions' vectors too"
    )
    parser.add_argument(
        "--timeout",
        type=float,
        default=10.0,
        metavar="SECONDS",
        help="how long the program may take over one answer or step (default: 10)",
    )
    parser.add_argument("--json", action="store_true", help="report as JSON")
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument(
        "--sender",
        action="store_const",
        const="sender",
        dest="role",
        help="play receivers to COMMAND, which sends the files {a}, {b} and {c} to receivers of "
        "those names at {address}, with the key file {key}",
    )
    instead.add_argument(
        "--receiver",
        action="store_const",
        const="receiver",
        dest="role",
        help="play a sender to COMMAND, which listens as `a` at {address} and writes into the "
        "folder {out}, or hands datagrams on to {feed}, with the key file {key}",
    )
    instead.add_argument("--export", metavar="DIR", help="copy the vector files to a folder")
    instead.add_argument(
        "--serve", action="store_true", help="answer the line protocol with this implementation"
    )


def run(args: argparse.Namespace) -> int:
    if (args.serve or args.export is not None) and (args.program or args.only):
        raise InputError("--serve and --export run no cases, so they take no command or --only")
    if not 0 < args.timeout <= _MAX_TIMEOUT:
        raise InputError(f"the timeout must be above 0 and at most {_MAX_TIMEOUT:g} seconds")
    if args.serve:
        serve(_own_implementation(), sys.stdin.buffer, sys.stdout.buffer)
        return 0
    if args.export is not None:
        paths = [str(path) for path in export_vectors(Path(args.export), args.extensions)]
        if args.json:
            print_json({"files": paths})
        else:
            print(*map(printable, paths), sep="\n")
        return 0
    if args.role:
        from inc_proto.conformance.programs.running import judge_program, list_untested

        verdicts = judge_program(args.role, args.program, args.only, args.timeout)
        untested = partial(list_untested, args.role, args.program, timeout=args.timeout)
        return _report(verdicts, args.json, untested)
    cases = load_cases(args.only, args.extensions)
    if not args.program:
        return _report(run_cases(cases, _own_implementation()), args.json)

    from inc_proto.conformance.program import Program

    with closing(Program(args.program, args.timeout)) as program:
        return _report(run_cases(cases, program.ask), args.json)


def _own_implementation() -> Ask:
    from inc_proto.conformance.own import OwnImplementation

    return OwnImplementation().ask


def _report(
    verdicts: Iterable[Result],
    as_json: bool,
    list_untested: Callable[[list[Result]], Sequence[tuple[str, str]]] | None = None,
) -> int:
    results = []
    for result in verdicts:
        results.append(result)
        if not as_json and result.verdict is not Verdict.NOT_RUN:
            line = f"{result.verdict:8}{result.case}" + (result.detail and f": {result.detail}")
            print(printable(line), flush=True)
    counts = Counter(result.verdict for result in results)
    success = counts[Verdict.PASSED] > 0 and not counts[Verdict.FAILED]
    untested = list_untested(results) if list_untested else ()
    if as_json:
        totals = {verdict.name.lower(): counts[verdict] for verdict in Verdict}
        listed = [result._asdict() for result in results]
        report = {"version": VECTORS_VERSION, "ok": success, **totals, "cases": listed}
        if list_untested:
            report["untested"] = [{"feature": name, "reason": why} for name, why in untested]
        print_json(report)
    else:
        for name, why in untested:
            print(printable(f"offered but not tested: {name} ({why})"))
        print(", ".join(f"{counts[verdict]} {verdict}" for verdict in Verdict), flush=True)
    if counts[Verdict.NOT_RUN]:
        complain(f"stopped early: the program broke down in {MAX_BREAKDOWNS} cases in a row")
    elif counts[Verdict.SKIPPED] == len(results):
        complain("nothing was checked: the program supports none of these cases")
    return 0 if success else 1
