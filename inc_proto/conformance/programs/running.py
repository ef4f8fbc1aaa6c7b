"""Choose the cases for a sender or a receiver, and turn each into a verdict."""

from collections.abc import Callable, Iterator, Sequence

from inc_proto.conformance.judge import Result, Verdict
from inc_proto.conformance.mismatch import MismatchError
from inc_proto.conformance.programs import receiver_cases, receiver_extension_cases, sender_cases
from inc_proto.conformance.programs.coverage import Untested, untested
from inc_proto.conformance.programs.stage import NotOfferedError, Stage, placeholders
from inc_proto.errors import InputError, ProtocolError

CASES = {
    "sender": sender_cases.CASES,
    "receiver": receiver_cases.CASES | receiver_extension_cases.CASES,
}
_OFFERED = {"sender": sender_cases.offered, "receiver": receiver_extension_cases.offered}
_NEEDED = {"sender": {"address", "a"}, "receiver": {"address", "out"}}
_OPTIONAL = {"sender": {"key", "b", "c"}, "receiver": {"key", "feed"}}


def judge_program(
    role: str, command: Sequence[str], selection: Sequence[str], timeout: float
) -> Iterator[Result]:
    cases, used = CASES[role], placeholders(command)
    if missing := _NEEDED[role] - used:
        raise InputError(f"after --, give a {role}'s command that holds {{{min(missing)}}}")
    if odd := used - _NEEDED[role] - _OPTIONAL[role]:
        raise InputError(f"{{{min(odd)}}} has no meaning in a {role}'s command")
    chosen = [name.removeprefix(f"{role}/") for name in selection]
    if unknown := set(chosen) - cases.keys():
        raise InputError(f"no case is named {min(unknown)!r}; cases: {', '.join(cases)}")
    for name, case in cases.items():
        if name in chosen or not chosen:
            yield Result(f"{role}/{name}", *_run(case, command, timeout))


def list_untested(
    role: str, command: Sequence[str], results: Sequence[Result], timeout: float
) -> list[Untested]:
    """Start the program once more, to learn what it offers."""
    with Stage(command, timeout) as stage:
        try:
            features = _OFFERED[role](stage)
        except (MismatchError, ProtocolError) as error:
            return [Untested("unknown", f"its features could not be learnt: {error}")]
    return [] if features is None else untested(features, results)


def _run(
    case: Callable[[Stage], None], command: Sequence[str], timeout: float
) -> tuple[Verdict, str]:
    with Stage(command, timeout) as stage:
        try:
            case(stage)
        except NotOfferedError as error:
            return Verdict.SKIPPED, str(error)
        except (MismatchError, ProtocolError) as error:
            exited = stage.status is not None
            stage.stop()
            said = f"; it said: {stage.last_words}" if exited and stage.last_words else ""
            return Verdict.FAILED, f"{error}{said}"
    return Verdict.PASSED, ""
