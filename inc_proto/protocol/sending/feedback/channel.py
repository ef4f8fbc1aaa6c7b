"""What the sender knows of the channel: what the medium tells, or else what the ACKs have shown."""

from collections import deque
from collections.abc import Sequence
from itertools import groupby

from inc_proto.channel.estimator import ReceptionEstimate
from inc_proto.coding.packets import members
from inc_proto.protocol.medium import Medium
from inc_proto.scheduling.planner import Chances

_FADED = 0.6  # Of a receiver's usual goodput. More saves airtime, and holds a feed back for longer.
_MEMORY = 2048  # Changes of the medium's states, over which each receiver's goodput is averaged.


class KnownChannel:
    def __init__(self, medium: Medium, names: Sequence[str]) -> None:
        self.estimate = ReceptionEstimate(len(names))
        self.states: Sequence[Sequence[Chances]] = ()
        self.learner = medium.learner
        self._medium, self._names = medium, names
        self._surest: dict[int, int] = {}
        self._goodputs, self._changes = [0.0] * len(names), 0
        self._runs: deque[tuple[int, int, Chances]] = deque()  # First number, frames, and mode.

    def refresh(self, now: float) -> bool:
        """Whether the medium has other states to tell."""
        if (states := self._medium.states(self._names, now)) == self.states:
            return False
        self.states, self._surest = states, {}
        self._changes = min(self._changes + 1, _MEMORY)
        for flow, usual in enumerate(self._goodputs if self.learner else ()):
            best = max(mode.any_hears(1 << flow) / mode.airtime for mode in states[0])
            self._goodputs[flow] += (best - usual) / self._changes
        return True

    def goodput(self, flow: int) -> float:
        """What airtime usually buys for this receiver, in any unit."""
        return self._goodputs[flow] or self.estimate.usually_hears(1 << flow)

    def is_in_a_fade(self, flow: int) -> bool:
        best = max(mode.any_hears(1 << flow) / mode.airtime for mode in self.states[0])
        return best < _FADED * self._goodputs[flow]

    def state(self, ahead: int) -> int:
        return self._medium.state(ahead) if self.states else 0

    def surest_mode(self, ahead: int) -> int:
        """The one in which the worst receiver hears best: for frames that concern everyone."""
        if (state := self.state(ahead)) not in self._surest:
            receivers = [1 << flow for flow in range(len(self._names))]
            worst = [min(map(mode.any_hears, receivers)) for mode in self.states[state]]
            self._surest[state] = worst.index(max(worst))
        return self._surest[state]

    def best_mode(self, ahead: int, receivers: int) -> int:
        """For a frame that helps each of these. One who usually gets less counts for more."""
        if len(modes := self.states[self.state(ahead)]) == 1:
            return 0
        weights = [(1 << flow, 1 / self.goodput(flow)) for flow in members(receivers)]
        gains = [
            sum(mode.any_hears(at) * by for at, by in weights) / mode.airtime for mode in modes
        ]
        return gains.index(max(gains))

    def note_sent(self, first: int, modes: Sequence[int]) -> None:
        for mode, alike in groupby(modes if self.learner else ()):
            self._runs.append((first, count := len(list(alike)), self.states[0][mode]))
            first += count

    def note_heard(self, flow: int, start: int, count: int, heard: int) -> None:
        """`heard` has a bit for each of so many numbers from `start`."""
        assert self.learner is not None
        for first, frames, mode in reversed(self._runs):
            if first + frames <= start:
                return
            low, high = max(first - start, 0), min(first + frames - start, count)
            if high > low:
                came = heard >> low & (1 << high - low) - 1
                self.learner.learn(flow, mode, high - low, came.bit_count())

    def forget_below(self, number: int) -> None:
        while self._runs and self._runs[0][0] + self._runs[0][1] <= number:
            self._runs.popleft()
