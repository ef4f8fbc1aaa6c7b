"""How any check fails its case."""


class MismatchError(Exception):
    """What a program answered or did is not what the case requires."""


def require(condition: object, fault: str) -> None:
    if not condition:
        raise MismatchError(fault)
