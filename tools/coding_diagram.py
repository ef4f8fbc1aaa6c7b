"""Rewrite the diagram and the table of operations in docs/coding.md."""

from pathlib import Path

from inc_proto.coding.operations import NEITHER, SEVEN_OPERATIONS, Moves, Operation, Queue
from inc_proto.sim.markdown import markdown_table
from inc_proto.theory.decodability import RECEPTIONS

PAGE = Path(__file__).resolve().parent.parent / "docs" / "coding.md"
_PARTS = "XY"


def queue_diagram() -> str:
    """A Mermaid flowchart. Each edge says who must hear for an entry to move along it."""
    lines = ["```mermaid", "flowchart LR"]
    lines += [f"    {queue.name}[({_name(queue)})]" for queue in Queue]
    for operation in SEVEN_OPERATIONS:
        node = operation.name.replace("-", "")
        lines.append(f'    {node}["{operation.name}"]')
        for queue in Queue:
            if who := _who([queue in operation.consumed(status) for status in range(4)]):
                lines.append(f"    {queue.name} -->|{who}| {node}")
            if who := _who([queue in operation.produced(status) for status in range(4)]):
                lines.append(f"    {node} -->|{who}| {queue.name}")
    return "\n".join([*lines, "```"])


def operation_table() -> str:
    rows = [
        [
            operation.name + ("" if heard == NEITHER else f", sum heard by {RECEPTIONS[heard]}"),
            " + ".join(_PARTS[part] for part in rule.send),
            *(_describe(operation, moves) for moves in rule.moves),
        ]
        for operation in SEVEN_OPERATIONS
        for heard, rule in operation.rules.items()
    ]
    return markdown_table(["Operation", "Sends", "Heard by neither", *RECEPTIONS[1:]], rows)


def _name(queue: Queue) -> str:
    return queue.name.lower().replace("_", " ")


def _who(applies: list[bool]) -> str:
    statuses = tuple(status for status, holds in enumerate(applies) if holds)
    unions: dict[tuple[int, ...], str] = {(1, 2, 3): "either", (1, 3): "first", (2, 3): "second"}
    return unions.get(statuses) or " or ".join(RECEPTIONS[status] for status in statuses)


def _describe(operation: Operation, moves: Moves) -> str:
    if set(moves) == set(operation.inputs):
        return "no change"
    phrases = [
        ", ".join(_PARTS[part] for part in parts)
        + (" stays" if queue in operation.inputs else f" to {_name(queue)}")
        for queue, parts in moves.items()
    ]
    return "; ".join(phrases) or "done"


def refreshed(text: str) -> str:
    for name, block in (("diagram", queue_diagram()), ("operations", operation_table())):
        start, end = f"<!-- {name} -->\n", "\n<!-- end -->"
        before, _, rest = text.partition(start)
        text = before + start + block + rest[rest.index(end) :]
    return text


if __name__ == "__main__":
    PAGE.write_text(refreshed(PAGE.read_text("utf-8")), "utf-8")
