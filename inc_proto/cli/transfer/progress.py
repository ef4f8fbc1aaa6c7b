"""Live progress on standard error: bars on a terminal, an occasional line elsewhere."""

import asyncio
import contextlib
import sys
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable

from inc_proto.cli.output import inform
from inc_proto.cli.transfer.progress_layout import Row, as_lines, as_screen

_FIRST_AFTER = 0.5  # Seconds. A shorter transfer shows nothing, and need not load rich.
_SCREEN_EVERY, _LINES_EVERY = 0.3, 2.0
_RATE_SPAN = 3.0  # Seconds over which a rate is taken: longer is steadier, and lags more.
_LONG_TRANSFER = 10.0  # Seconds. One that takes longer shows its time left.
_LINES_PER_WAIT, _SLOWEST_LINES = 8, 30.0  # Lines slow to an eighth of the time so far.


class TimeLeft:
    """From the mean rate, as a radio's count stands still for a whole burst and then jumps."""

    def __init__(self) -> None:
        self._first = self._last = 0.0, 0
        self._moved: int | None = None  # As it was at first.

    def seconds(self, done: int, total: int, now: float, moved: int) -> float | None:
        """Until the count `moved` rises, `done` does so only by bytes that were there already."""
        if self._moved is None or done < self._first[1]:
            self._first, self._last, self._moved = (now, done), (now, done), moved
        elif moved == self._moved:
            self._first = self._last = self._first[0], done
        elif done > self._last[1]:
            self._last = now, done
        (began, first), (ended, last) = self._first, self._last
        if last == first or done >= total:
            return None
        left = (total - done) * (ended - began) / (last - first)
        return max(left - (now - ended), 0.0) if ended - began + left > _LONG_TRANSFER else None


class RateMeter:
    """A count moves in steps, which on a slow link are far apart. So it is timed step to step."""

    def __init__(self) -> None:
        self._steps: deque[tuple[float, int]] = deque()

    def bits_per_second(self, count: int, now: float) -> float:
        steps = self._steps
        if steps and count < steps[-1][1]:  # It began again.
            steps.clear()
        if not steps or count > steps[-1][1]:
            steps.append((now, count))
        while len(steps) > 2 and steps[1][0] <= now - _RATE_SPAN:
            steps.popleft()
        (began, first), (ended, last) = steps[0], steps[-1]
        usual_gap = (ended - began) / max(len(steps) - 1, 1)
        return 8 * (last - first) / (max(ended, now - usual_gap) - began) if last > first else 0.0


class ProgressDisplay:
    """`describe` gives the figures to show beside a name.

    Those in `names` are shown from the start. `state` then gives a word for one that is not
    moving, and `carried` the bytes that it has been sent, which leave out what it already had.
    """

    def __init__(
        self,
        describe: Callable[[str], str],
        names: Iterable[str] = (),
        state: Callable[[str], str] = lambda name: "",
        carried: Callable[[str], int] | None = None,
        keeps_figures: bool = False,
    ) -> None:
        self._keeps_figures = keeps_figures
        self._describe, self._state, self._carried = describe, state, carried
        self._has_rows = asyncio.Event()
        self._positions = dict.fromkeys(names, (0, 0))
        self._meters: dict[str, tuple[RateMeter, TimeLeft]] = {}
        if self._positions:
            self._has_rows.set()

    def update(self, name: str, done: int, total: int) -> None:
        self._positions[name] = done, total
        self._has_rows.set()

    @contextlib.asynccontextmanager
    async def showing(self, quiet: bool) -> AsyncIterator[None]:
        if quiet:
            yield
            return
        task = asyncio.create_task(self._show())
        try:
            yield
        finally:
            task.cancel()
            await asyncio.wait([task])

    def _rows(self) -> list[Row]:
        now, rows = time.monotonic(), []
        for name, (done, total) in self._positions.items():
            state, moved = self._state(name), self._carried(name) if self._carried else done
            meter, clock = self._meters.setdefault(name, (RateMeter(), TimeLeft()))
            if state:  # Waiting and comparing say nothing of the rate.
                self._meters[name] = meter, TimeLeft()
            rate, left = meter.bits_per_second(moved, now), clock.seconds(done, total, now, moved)
            figures = self._describe(name)
            rows.append(Row(name, done, total, rate, state, figures, left, self._keeps_figures))
        return rows

    async def _show(self) -> None:
        await self._has_rows.wait()  # An idle receiver must not wake.
        self._rows()  # The rates' first samples.
        await asyncio.sleep(_FIRST_AFTER)
        await (self._screen() if sys.stderr.isatty() else self._lines())

    async def _lines(self) -> None:
        shown, began = list[str](), time.monotonic()
        while True:
            if (lines := as_lines(self._rows())) != shown:
                for line in (shown := lines):
                    inform(line)
            slowed = min((time.monotonic() - began) / _LINES_PER_WAIT, _SLOWEST_LINES)
            await asyncio.sleep(max(_LINES_EVERY, slowed))

    async def _screen(self) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.text import Text

        console = Console(stderr=True)
        with Live(console=console, auto_refresh=False, transient=True) as live:
            while True:
                # One line is left for the command that was typed, and one for the cursor.
                lines = as_screen(self._rows(), console.width, console.height - 2)
                live.update(Text("\n".join(lines), no_wrap=True, overflow="crop"), refresh=True)
                await asyncio.sleep(_SCREEN_EVERY)
