"""Sets of positions, kept as ranges: what a copy still lacks."""

from bisect import bisect_left, bisect_right

Range = tuple[int, int]  # A start, and an end that is not included.


class Ranges:
    def __init__(self, start: int = 0, end: int = 0) -> None:
        self._bounds: list[int] = []  # Starts and ends by turns, rising.
        self.size = 0
        self.append(start, end)

    def __bool__(self) -> bool:
        return bool(self._bounds)

    def __len__(self) -> int:
        """How many separate ranges there are."""
        return len(self._bounds) // 2

    def __contains__(self, position: int) -> bool:
        return bisect_right(self._bounds, position) % 2 == 1

    @property
    def first(self) -> int:
        return self._bounds[0]

    def append(self, start: int, end: int) -> None:
        """Add a range that lies after all others."""
        if start < end:
            self.size += end - start
            if self._bounds and self._bounds[-1] == start:
                self._bounds[-1] = end
            else:
                self._bounds += start, end

    def first_within(self, start: int, end: int) -> Range | None:
        bounds = self._bounds
        index = bisect_right(bounds, start) & ~1
        if index == len(bounds) or max(bounds[index], start) >= end:
            return None
        return max(bounds[index], start), min(bounds[index + 1], end)

    def remove(self, start: int, end: int) -> list[Range]:
        """Gives what was removed."""
        if start >= end:
            return []
        bounds = self._bounds
        if bounds and start == bounds[0] and end <= bounds[1]:  # Most bytes come in order.
            bounds[:2] = [end, bounds[1]] if end < bounds[1] else []
            self.size -= end - start
            return [(start, end)]
        low, high = bisect_left(bounds, start), bisect_right(bounds, end)
        before, after = [start] * (low % 2), [end] * (high % 2)
        cut = before + bounds[low:high] + after
        bounds[low:high] = before + after
        removed = [(a, b) for a, b in zip(cut[::2], cut[1::2], strict=True) if a < b]
        self.size -= sum(b - a for a, b in removed)
        return removed
