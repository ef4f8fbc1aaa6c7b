"""docs/security.md names, for each claim, tests that exist."""

import ast
import re
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
PAGE = (TESTS.parent / "docs/security.md").read_text("utf-8")
NAMED = re.compile(r"`(test_\w+)`")
TABLE_HEAD = "| Claim | Test |", "|---|---|"


@pytest.fixture(scope="module")
def existing():
    return {
        node.name
        for path in TESTS.rglob("test_*.py")
        for node in ast.parse(path.read_bytes()).body
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)
    }


def unheld_claims(page):
    """Outside the introduction and the limits, each line must be a row that names a test."""
    _, *sections = re.split(r"^## ", page, flags=re.MULTILINE)
    lines = [
        line
        for section in sections
        if not section.startswith("Limits")
        for line in section.splitlines()[1:]
        if line and line not in TABLE_HEAD
    ]
    return [line for line in lines if not re.fullmatch(r"\|[^|]+\|( `test_\w+`,?)+ \|", line)]


def test_every_claim_names_a_test():
    assert unheld_claims(PAGE) == []


def test_every_named_test_exists(existing):
    named = set(NAMED.findall(PAGE))
    assert named and named - existing == set()


@pytest.mark.parametrize("claim", ["| It is safe | |", "It is safe.", "- It is safe: `test_it`"])
def test_a_claim_with_no_test_is_noticed(claim):
    assert unheld_claims(PAGE.replace("## Limits", f"{claim}\n## Limits", 1)) == [claim]
