"""Put each case's steps to an implementation, and compare its answers with the vectors."""

from collections.abc import Iterable, Iterator
from enum import StrEnum
from itertools import count
from typing import Any, NamedTuple

from inc_proto.conformance.cases import Case, Step
from inc_proto.conformance.lines import (
    ERROR,
    OK,
    REFUSED,
    UNSUPPORTED,
    Answer,
    Ask,
    byte_strings,
    excerpt,
    integers,
)
from inc_proto.conformance.mismatch import MismatchError, require
from inc_proto.conformance.program import ProgramError
from inc_proto.conformance.uplink import UplinkCheck

MAX_BREAKDOWNS = 3  # In a row. Each may cost a whole timeout.


class Verdict(StrEnum):
    PASSED = "passed"
    FAILED = "failed"
    SKIPPED = "skipped"
    NOT_RUN = "not run"


class Result(NamedTuple):
    case: str
    verdict: Verdict
    detail: str = ""


def run_cases(cases: Iterable[Case], ask: Ask) -> Iterator[Result]:
    breakdowns = 0
    for case in cases:
        if breakdowns == MAX_BREAKDOWNS:
            yield Result(case.name, Verdict.NOT_RUN)
            continue
        result, broke_down = _run_case(case, ask)
        breakdowns = breakdowns + 1 if broke_down else 0
        yield result


def _run_case(case: Case, ask: Ask) -> tuple[Result, bool]:
    uplink = UplinkCheck(case.receiver)
    for number, step in enumerate(case.steps, 1):
        place = f"step {number} ({step['ask']})"
        try:
            answer = ask(step["ask"], step["with"])
            if answer.status == UNSUPPORTED:
                return Result(case.name, Verdict.SKIPPED, f"{place} is unsupported"), False
            _check_step(step, answer, uplink)
        except (MismatchError, ProgramError) as error:
            failure = Result(case.name, Verdict.FAILED, f"{place}: {error}")
            return failure, isinstance(error, ProgramError)
    return Result(case.name, Verdict.PASSED), False


def _check_step(step: Step, answer: Answer, uplink: UplinkCheck) -> None:
    require(answer.status != ERROR, f"it reports an error: {answer.remark}")
    if "refuse" in step:
        require(answer.status == REFUSED, f"accepted, but must be refused: {step['refuse']}")
    elif "ignore" in step:
        acted = answer.values.get("sent") or answer.values.get("stream")
        require(not acted, f"acted on, but must be ignored: {step['ignore']}")
    else:
        require(answer.status == OK, f"refused, but is valid: {answer.remark}".rstrip(": "))
        for name, expected in step["expect"].items():
            require(name in answer.values, f"the answer lacks `{name}`")
            try:
                _check_value(name, answer.values[name], expected, uplink)
            except ValueError:
                raise MismatchError(f"`{name}` is not hex") from None


def _check_value(name: str, value: str, expected: Any, uplink: UplinkCheck) -> None:
    match expected:
        case {"join": hello}:
            uplink.joins(byte_strings(value), int(hello))
        case {"ack": facts}:
            uplink.acks(byte_strings(value), facts)
        case {"padded": packets}:
            _check_equal(name, _without_padding(value), _without_padding(packets))
        case {"one_of": choices}:
            _check_equal(name, value, value if value in choices else choices[0])
        case {"symbols": symbols, "places": places}:
            _check_packed(bytes.fromhex(value), integers(symbols), int(places))
        case _:
            _check_equal(name, value, expected)


def _without_padding(packets: str) -> str:
    return ",".join(packet.rstrip(b"\0").hex() for packet in byte_strings(packets))


def _check_equal(name: str, value: str, expected: str) -> None:
    if value == expected:
        return
    start = 0
    if len(expected) > 64:  # Show the part that differs.
        start = next(at for at in count(0, 2) if value[at : at + 2] != expected[at : at + 2])
    where = f" from character {start}" if start else ""
    shown = (excerpt(text[start:], 64) or "empty" for text in (value, expected))
    raise MismatchError(f"`{name}`{where} is {', not '.join(shown)}")


def _check_packed(packed: bytes, expected: list[int], fewest: int) -> None:
    """Over GF(257), any of the shifts that list the fewest places is right."""
    start = 3 + 2 * fewest
    require(
        len(packed) == start + len(expected) and packed[2] == fewest,
        f"the sum must list {fewest} places and hold {len(expected)} symbols",
    )
    shift, symbols = int.from_bytes(packed[:2]), list(packed[start:])
    require(shift <= 256, "the sum's shift is over 256")
    for at in range(3, start, 2):
        place = int.from_bytes(packed[at : at + 2])
        require(place < len(symbols), "the sum lists a place past its last symbol")
        symbols[place] = 256
    unpacked = [(symbol - shift) % 257 for symbol in symbols]
    require(unpacked == expected, "the sum unpacks to other symbols")
