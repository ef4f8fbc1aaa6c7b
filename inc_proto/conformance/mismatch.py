"""How any check fails its case."""

from collections.abc import Iterator
from contextlib import contextmanager

from inc_proto.errors import ProtocolError


class MismatchError(Exception):
    """What a program answered or did is not what the case requires."""


def require(condition: object, fault: str) -> None:
    if not condition:
        raise MismatchError(fault)


@contextmanager
def within(place: str) -> Iterator[None]:
    """Name the frame or packet in any fault that is found here."""
    try:
        yield
    except (MismatchError, ProtocolError) as error:
        raise MismatchError(f"{place}: {error}") from None
