"""Say what a program offered and was not tested on, so that a pass claims no more than it shows."""

from collections.abc import Iterable
from typing import NamedTuple

from inc_proto.coding.packets import members
from inc_proto.conformance.judge import Result, Verdict
from inc_proto.wire.cleartext import CLEARTEXT
from inc_proto.wire.extension import Feature

_NAMES = {int(each): str(each.name).lower() for each in Feature} | {CLEARTEXT: "cleartext"}
# The case that judges each. It has the same name for a sender and for a receiver.
_CASES = {
    "handshake": "noise",
    "rekeying": "rekeying",
    "repair": "repair",
    "way_back": "way-back",
    "datagrams": "datagrams",
    "parcels": "shared",
    "files_2": "files-2",
}


class Untested(NamedTuple):
    feature: str
    reason: str


def untested(features: int, results: Iterable[Result]) -> list[Untested]:
    """For a program that knows the extensions."""
    names = (_NAMES.get(1 << bit, f"bit {1 << bit}") for bit in members(features))
    by_case = {result.case.partition("/")[2]: result for result in results}
    left = []
    for name in ("handshake", "rekeying", *names):
        if name not in _CASES:
            left.append(Untested(name, "the kit has no case for it"))
        elif (result := by_case.get(_CASES[name])) is None:
            left.append(Untested(name, f"the case {_CASES[name]} was not chosen"))
        elif result.verdict is Verdict.SKIPPED:
            left.append(Untested(name, result.detail))
    return left
