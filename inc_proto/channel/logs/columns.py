"""What a column of a log seems to hold, by its name and its first values."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import gcd

from inc_proto.channel.logs.cells import Kind, is_number, kind_of, whole
from inc_proto.channel.logs.sequence_numbers import unwrapped
from inc_proto.limits import MAX_RECEIVERS

_BITS = re.compile(rf"[01]{{2,{MAX_RECEIVERS}}}")
# These are matched against a column's name, in lower case and without punctuation.
_COUNTS = re.compile(
    r"(tx|rx)?(seq|sequence|slot|frame|packet|pkt|counter|fcnt|sn)(n[or]?|num|number|id|counter)?"
)
_NEVER_A_RECEIVER = re.compile(r"(index|idx|id|row|date|time|timestamp|ts)(s|ms|us|ns)?")
_COUNTS_LOSSES = re.compile(r"lost|loss|drop|miss|eras|err|fail")
_TELLS_TIME = re.compile(r"time|date|clock|epoch|elapsed|sec|milli|^t$|^t?[mun]?s$")
_UNIX_TIMES = range(10**9, 2**31)  # In seconds, from 2001 on.


@dataclass(frozen=True)
class Column:
    name: str  # From the header, or else its number from 1.
    cells: Sequence[str]
    kind: Kind

    @property
    def is_numeric(self) -> bool:
        return self.kind in (Kind.FLAG, Kind.WHOLE)

    @property
    def is_named_sequence(self) -> bool:
        counts = any(kind_of(cell) is Kind.WHOLE for cell in self.cells) or self._rises(least=2)
        return bool(self.is_numeric and _COUNTS.fullmatch(self._letters) and counts)

    @property
    def is_named_loss(self) -> bool:
        return bool(_COUNTS_LOSSES.search(self._letters))

    @property
    def is_time(self) -> bool:
        named = _TELLS_TIME.search(self._letters)
        return bool(named or (self._numbers and self._numbers[0] in _UNIX_TIMES))

    @property
    def says_who_heard(self) -> bool:
        if _NEVER_A_RECEIVER.fullmatch(re.sub(r"[\W_]", "", self.name.lower())):
            return False
        # In a very short log, most row numbers are 0 and 1.
        is_flags = self.kind is Kind.FLAG and not self._rises(least=3)
        return self.is_numeric and not self.is_named_sequence and (self.is_bits or is_flags)

    @cached_property
    def is_bits(self) -> bool:
        """A column that is always 11 is more likely a radio's channel, or a length."""
        fitting = Counter(len(cell) for cell in self.cells if _BITS.fullmatch(cell))
        most = max(fitting.values(), default=0)
        return len(set(self.cells)) > 1 and 3 * most > 2 * len(self.cells)

    @property
    def has_few_values(self) -> bool:
        return 1 < len(set(self.cells)) <= min(MAX_RECEIVERS, len(self.cells) // 2)

    @property
    def could_name_receivers(self) -> bool:
        """Names or addresses, or whole numbers; a signal's strength has a sign or a fraction."""
        measured = any(is_number(cell) and whole(cell) is None for cell in self.cells)
        return self.has_few_values and not measured

    @property
    def is_counter(self) -> bool:
        """Whether its numbers run one way, often by one, as they do at up to 90% loss."""
        if self.kind is not Kind.WHOLE or self.is_time or not self._runs_one_way:
            return False
        ones = list(map(abs, self._steps)).count(1)
        return ones > max(1, len(self._steps) / 10) and self.is_mostly_distinct

    @property
    def could_number_frames(self) -> bool:
        """A length or a signal's strength comes back to the same values."""
        return self.is_named_sequence or self.is_mostly_distinct or self._runs_one_way

    @property
    def is_mostly_distinct(self) -> bool:
        return 2 * len(set(self._unwrapped)) > len(self.cells)

    @property
    def is_evenly_spaced(self) -> bool:
        """Whether every step is a multiple of the commonest, as a counter's are."""
        counts = Counter(map(abs, self._steps))
        return not counts or counts[gcd(*counts)] == max(counts.values())

    @property
    def gaps(self) -> int:
        """At how many places its numbers skip some."""
        steps = [two - one for one, two in pairwise(sorted(set(self._unwrapped)))]
        return len(steps) - steps.count(gcd(*steps))

    @property
    def _letters(self) -> str:
        return re.sub("[^a-z]", "", self.name.lower())

    @cached_property
    def _numbers(self) -> list[int]:
        return [number for cell in self.cells if (number := whole(cell)) is not None]

    @cached_property
    def _unwrapped(self) -> list[int]:
        return unwrapped(self._numbers)[0] if self._numbers else []

    @cached_property
    def _steps(self) -> list[int]:
        return [two - one for one, two in pairwise(self._unwrapped) if one != two]

    @property
    def _runs_one_way(self) -> bool:
        rises = sum(step > 0 for step in self._steps)
        return 4 * max(rises, len(self._steps) - rises) > 3 * len(self._steps)

    def _rises(self, least: int) -> bool:
        numbers = self._numbers
        return len(numbers) >= least and all(one < two for one, two in pairwise(numbers))
