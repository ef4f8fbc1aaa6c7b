"""Rewrite the layout tables of the specification from the Construct definitions."""

import importlib
import pkgutil
import re
from pathlib import Path

import construct

from inc_proto import wire
from inc_proto.wire import extension, frames, turns

SPECIFICATION = Path(__file__).resolve().parent.parent / "docs" / "wire-format.md"
PAGES = [SPECIFICATION, *sorted(SPECIFICATION.with_name("spec").glob("*.md"))]
_HOMES = [
    importlib.import_module(f"{wire.__name__}.{module.name}")
    for module in pkgutil.iter_modules(wire.__path__)
]
_BLOCK = re.compile(r"(<!-- layout (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def describe(field):
    """A field's type, in the notation that the specification explains."""
    match field:
        case construct.FormatField():
            letter = field.fmtstr[1]
            family = "f" if letter == "f" else "u" if letter.isupper() else "i"
            return f"{family}{8 * field.length}"
        case construct.BytesInteger():
            return f"u{8 * field.length}"
        case construct.BitsInteger():
            return f"{field.length} bits"
        case construct.Bytes():
            return f"{field.length} bytes" if isinstance(field.length, int) else "bytes"
        case construct.Prefixed():
            return f"{describe(field.lengthfield)} length, bytes"
        case construct.FocusedSeq():  # What PrefixedArray expands to.
            count, items = field.subcons
            element = items.subcon.subcon
            plain = isinstance(element, construct.FormatField)
            return f"{describe(count)} count, {describe(element) + ' each' if plain else 'list'}"
        case construct.Array():
            return f"`terms` times {describe(field.subcon)}"
        case construct.GreedyRange():
            return "list, to the end"
        case construct.IfThenElse():
            return describe(field.thensubcon)
        case construct.Switch():
            return " or ".join(map(describe, field.cases.values()))
        case construct.Transformed():
            return f"u{8 * field.sizeof()}"
    if field is construct.Flag:
        return "1 bit"
    return "the rest" if field is construct.GreedyBytes else describe(field.subcon)


def table(name):
    found = (getattr(home, name, None) for home in _HOMES)
    (definition,) = {each for each in found if isinstance(each, construct.Construct)}
    fields = getattr(definition, "subcons", None)
    fields = definition.subcon.subcons if fields is None else fields
    rows = [(f"`{f.name}`", describe(f), f.docs) for f in fields if not f.name.startswith("_")]
    for kinds, home, page in (
        (frames.Kind, frames, ""),
        (extension.ExtendedKind, extension, "../wire-format.md"),
        (turns.TurnKind, turns, ""),
    ):
        if name in kinds.__members__:
            rows.insert(0, ("kind", "u8", f"`0x{kinds[name]:02X}`"))
            if tag_size := home.FRAMES[kinds[name]][1]:
                rows.append(
                    ("tag", f"{tag_size} bytes", f"See [Keys and tags]({page}#keys-and-tags)")
                )
    lines = [f"| {name} | Type | Meaning |", "|---|---|---|"]
    lines += ["| " + " | ".join(row) + " |" for row in rows]
    if rules := [field.name[1:] for field in fields if field.name.startswith("_")]:
        lines += ["", f"Refuse: {'; '.join(rules)}."]
    return "\n".join(lines) + "\n"


def refreshed(text):
    return _BLOCK.sub(lambda block: block[1] + table(block[2]) + block[3], text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(refreshed(page.read_text("utf-8")), "utf-8")
