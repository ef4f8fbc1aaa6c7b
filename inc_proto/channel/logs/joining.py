"""Put one or more logs side by side, as one trace."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from math import gcd
from typing import NamedTuple

from inc_proto.channel.logs.layout import CHOOSE
from inc_proto.channel.logs.own_format import is_own, read_sessions
from inc_proto.channel.logs.reading import Log, read_log
from inc_proto.channel.model import Channel
from inc_proto.errors import InputError
from inc_proto.limits import MAX_TRACE_SLOTS, check_receivers


def channel_of_logs(texts: Mapping[str, str], chosen: Sequence[str] = ()) -> Channel:
    """`texts` are keyed by the name that messages give them, which may be empty."""
    read = _own_logs(texts) if all(map(is_own, texts.values())) else _other_logs(texts, chosen)
    heard = set(read.trace)
    for index, receiver in enumerate(read.receivers):
        if not any(mask >> index & 1 for mask in heard):
            raise InputError(f"{receiver} never hears anything; {CHOOSE}")
    if len(texts) > 1:
        read.notes.append(f"receivers in the order of {', '.join(texts)}")
    return replace(
        Channel.from_trace(read.trace, len(read.receivers)),
        read_as=tuple(read.notes),
        read_from=tuple(read.receivers),
        rows_read=read.rows,
    )


class _Reading(NamedTuple):
    receivers: list[str]
    trace: list[int]
    rows: int
    notes: list[str]


def _own_logs(texts: Mapping[str, str]) -> _Reading:
    logs = {}
    for name, text in texts.items():
        with naming(name):
            logs[name] = read_sessions(text)
    trace = _join_sessions(logs)
    rows = sum(len(numbers) for log in logs.values() for numbers in log.values())
    note = f"{len(trace):,} slots, in which every receiver was in the same session"
    return _Reading(list(texts), trace, rows, [note])


def _other_logs(texts: Mapping[str, str], chosen: Sequence[str]) -> _Reading:
    logs = {}
    for name, text in texts.items():
        with naming(name):
            logs[name] = read_log(text, chosen)
    receivers = [_said(name, each) for name, log in logs.items() for each in log.receivers]
    check_receivers(len(receivers))
    notes = [_said(name, log.taken) for name, log in logs.items() if log.taken]
    trace = _join(logs, notes)
    return _Reading(receivers, trace, sum(len(log.masks) for log in logs.values()), notes)


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Say in which file an error is."""
    try:
        yield
    except InputError as error:
        raise InputError(_said(name, str(error))) from None


def _said(name: str, text: str) -> str:
    return f"{name}: {text}" if name else text


def _join(logs: Mapping[str, Log], notes: list[str]) -> list[int]:
    numbered = [log.numbers for log in logs.values() if log.numbers]
    if len(numbered) == len(logs):
        positions, slots = _positions(numbered, list(logs.values()), notes)
    elif len(lengths := {len(log.masks) for log in logs.values()}) == 1 and not numbered:
        slots = lengths.pop()
        positions = [range(slots)] * len(logs)
    else:
        raise InputError(
            f"the rows of {', '.join(logs)} cannot be matched: give all of them sequence numbers,"
            " or none and equally many rows"
        )
    trace, shift = [0] * slots, 0
    for log, places in zip(logs.values(), positions, strict=True):
        for place, mask in zip(places, log.masks, strict=True):
            trace[place] |= mask << shift
        shift += len(log.receivers)
    return trace


def _positions(
    numbered: list[list[int]], logs: Sequence[Log], notes: list[str]
) -> tuple[list[Sequence[int]], int]:
    """Each row's place in the trace, and the trace's length."""
    if modulus := max(log.modulus or 0 for log in logs):
        # One receiver may have heard its first frame before the counter wrapped, another after.
        laps = [round((numbered[0][0] - numbers[0]) / modulus) for numbers in numbered]
        numbered = [[n + lap * modulus for n in ns] for ns, lap in zip(numbered, laps, strict=True)]
        notes.append(f"the counter wraps at {modulus:,}")
    if max(map(min, numbered)) > min(map(max, numbered)):
        raise InputError("the logs' sequence numbers do not overlap; they must be of the same run")
    every = sorted(set().union(*numbered))
    step = gcd(*(number - every[0] for number in every)) or 1
    if step > 1:
        notes.append(f"sequence numbers rise in steps of {step:,}")
    slots = (every[-1] - every[0]) // step + 1
    # A log that has rows for slots that nobody heard would have had them for its gaps too.
    if any(0 in log.masks for log in logs):
        if slots > len(every):
            notes.append(f"{slots - len(every):,} sequence numbers have no row, and are left out")
        place = {number: index for index, number in enumerate(every)}
        return [[place[number] for number in numbers] for numbers in numbered], len(every)
    _check_span(slots)
    notes.append(
        f"{slots:,} slots from number {every[0]:,} to {every[-1]:,};"
        f" the {slots - len(every):,} with no row count as heard by nobody"
    )
    return [[(number - every[0]) // step for number in numbers] for numbers in numbered], slots


def _join_sessions(by_name: Mapping[str, Mapping[str, list[int]]]) -> list[int]:
    """A receiver logs only while it takes part, so only the stretches that all share count."""
    logs = list(by_name.values())
    trace: list[int] = []
    for session in logs[0]:
        if all(session in log for log in logs):
            first = max(min(log[session]) for log in logs)
            slots = max(min(max(log[session]) for log in logs) - first + 1, 0)
            _check_span(len(trace) + slots)
            stretch = [0] * slots
            for receiver, log in enumerate(logs):
                for number in log[session]:
                    if 0 <= number - first < slots:
                        stretch[number - first] |= 1 << receiver
            trace += stretch
    if not trace:
        names = ", ".join(by_name)
        raise InputError(f"{names}: no slot is in every log; record one transfer in all")
    return trace


def _check_span(slots: int) -> None:
    if slots > MAX_TRACE_SLOTS:
        raise InputError(
            f"the sequence numbers span {slots:,} slots, but a log may hold at most"
            f" {MAX_TRACE_SLOTS:,}; if they are times, {CHOOSE}"
        )
