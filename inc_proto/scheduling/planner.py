"""The live scheduler: in each slot, the feasible activity with the most back-pressure.

It weighs real queue lengths, and chooses mode and operation together by pressure over airtime.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol

from inc_proto.channel.estimator import ReceptionEstimate
from inc_proto.coding.backlog import Backlog, Pair, Transmission
from inc_proto.coding.operations import (
    CLASSIC_XOR,
    DEGENERATE_XOR_1,
    NON_CODING_1,
    NON_CODING_2,
    PREMIXING,
    REACTIVE_CODING,
    Operation,
)
from inc_proto.coding.queues import Entry
from inc_proto.coding.schemes import Scheme
from inc_proto.scheduling.clique import find_clique
from inc_proto.scheduling.pairing import choose_pairs

_MIXING = (PREMIXING, REACTIVE_CODING)
# What an overheard or mixed packet still costs, over a fresh one. Where frames go to whoever is
# strong just then, two receivers are seldom strong together, and a sum seldom serves both.
_LEFT_TO_PAY, _OPPORTUNISTIC_LEFT_TO_PAY = 0.5, 0.85
_PRECEDENCE = 1e9  # More than any pressure.
_CLIQUE_LIFETIME = 8  # Slots for which a sum that was not chosen is offered again unchanged.


class Chances(Protocol):
    """An announced `Mode`, or a `ReceptionEstimate`."""

    @property
    def airtime(self) -> float: ...

    def any_hears(self, listeners: int) -> float: ...


class _Activity(NamedTuple):
    """An operation on a pair of flows in one mode. Queues are indices into the weights."""

    operation: Operation
    pair: Pair
    mode: int
    first_input: int
    last_input: int
    drain: tuple[tuple[int, float], ...]


class Planner:
    """Call `set_channel` and `set_flows` when they change, and `plan` for each slot."""

    def __init__(self, backlog: Backlog, scheme: Scheme, estimate: ReceptionEstimate) -> None:
        self.flows: list[int] = []
        self.pairs: list[Pair] = []
        # Extra weight on a flow's queues, so that a short flow is not starved by a long one.
        self.boost = [0.0] * backlog.receivers
        # An entry so many packets behind the newest of its flow starts to gain weight.
        self.patience = 1 << 30
        # What a fresh queue weighs beyond its length, so that choices hold steady as it runs out.
        self.fresh_price = 0
        # By flow, the airtime that its packets take over the best flow's. Back-pressure would grow
        # the queues into that ratio, but a file has ended by then.
        self.worth: dict[int, float] = {}
        self.held: Collection[int] = ()  # Flows that are to wait for a better moment.
        self._backlog = backlog
        self._scheme = scheme
        self._estimate = estimate
        self._states: Sequence[Sequence[Chances]] = [[estimate]]
        self.varies = False  # Whether slots differ in a way that is known beforehand.
        self._activities: dict[int, list[_Activity]] = {}
        self._hears: dict[int, list[list[float]]] = {}
        self._last: _Activity | None = None
        self._clique: list[Entry] = []
        self._clique_quality = self._clique_life = 0

    @property
    def grouped(self) -> bool:
        return self._scheme.max_terms > 2 and len(self.flows) > 2

    def set_channel(self, states: Sequence[Sequence[Chances]]) -> None:
        """Give the modes of each channel quality. Call it again when an estimate has moved."""
        self._states = states
        self._activities.clear()
        self._hears.clear()
        varies = sum(map(len, states)) > 1
        if varies != self.varies:
            self.varies = varies
            self.set_flows(self.flows)

    def set_flows(self, flows: Sequence[int]) -> None:
        """Say which receivers are there to be served. Call it now and then to pair them anew."""
        self.flows = sorted(flows)
        # On a fixed channel five operations reach capacity, and premixing would only add delay.
        premixing = self.varies and PREMIXING in self._scheme.operations
        paired = premixing if self.grouped else self._scheme.max_terms > 1
        self.pairs = choose_pairs(self.flows, self._usually_hears, self.pairs) if paired else []
        helpers = [0] * self._backlog.receivers
        for first, second in self.pairs:
            helpers[first], helpers[second] = 1 << second, 1 << first
        if self.grouped:
            everyone = sum(1 << flow for flow in self.flows)
            for flow in self.flows:
                helpers[flow] = everyone ^ 1 << flow
        self._backlog.regroup(helpers, self.pairs if premixing else ())
        self._activities.clear()
        self._clique_life = 0

    def release(self, flow: int, end: int) -> None:
        self._backlog.release(flow, end)
        self._clique_life = 0

    def plan(self, quality: int = 0) -> tuple[Transmission, int] | None:
        """Start the best transmission and name its mode, or return None if nothing is queued."""
        if quality not in self._activities:
            self._activities[quality] = self._list_activities(self._states[quality])
        weights = self._weights()
        prices = self._prices(weights)
        # When slots are alike, no later one suits a repair better, and waiting only adds delay.
        xor_first = self._scheme.xor_first or not self.varies
        best, most = None, -float("inf")
        for activity in self._activities[quality]:
            operation, _, _, first_input, last_input, drain = activity
            if weights[first_input] and weights[last_input]:
                if operation is REACTIVE_CODING and not self._backlog.mixed[activity.pair]:
                    continue
                pressure = _PRECEDENCE if xor_first and operation is CLASSIC_XOR else 0.0
                for queue, rate in drain:
                    pressure += rate * prices[queue]
                if pressure > most:
                    best, most = activity, pressure
        if self.grouped and (repair := self._plan_repair(quality, prices, most)):
            self._last = None
            return repair
        self._last = best
        return best and (self._backlog.start(best.operation, best.pair), best.mode)

    def repeat(self, most: int) -> list[Transmission]:
        """Start more of what `plan` just chose, if all slots are alike and its queues are long.

        Weighing once for several slots saves CPU time, and equal frames leave in one system call.
        """
        if self.varies or self._last is None:
            return []
        return self._backlog.start_many(self._last.operation, self._last.pair, most)

    def _usually_hears(self, listeners: int) -> float:
        """Announced states count alike, since their frequencies are not announced."""
        if self._states[0][0] is self._estimate:
            return self._estimate.usually_hears(listeners)
        return sum(modes[0].any_hears(listeners) for modes in self._states) / len(self._states)

    def _weights(self) -> list[float]:
        """Fresh queues by flow, then overheard, then mixed by first flow. Zero means empty."""
        backlog, count = self._backlog, self._backlog.receivers
        weights = [0.0] * (3 * count)
        for flow in self.flows:
            if flow in self.held:
                continue
            if fresh := backlog.fresh[flow]:
                weights[flow] = len(fresh) + self.boost[flow]
            overheard = backlog.overheard[flow]
            if overheard.entries:
                weights[count + flow] = len(overheard.entries) + self._urgency(overheard.oldest())
        for (first, _), mixed in backlog.mixed.items():
            # Sums in flight count already, or feedback in lumps would swing the choice to and fro.
            weights[2 * count + first] = len(mixed) + backlog.premixing[first]
            if mixed:
                weights[2 * count + first] += max(map(self._urgency, mixed[0][1:]))
        return weights

    def _prices(self, weights: list[float]) -> list[float]:
        """The weights, plus what each queue would have to hold before back-pressure served it.

        A mixed entry is never cheaper to deliver than a fresh packet, nor are two overheard ones.
        Real queues would grow that long, and be drained in poor slots when a transfer ends.
        """
        if not self.fresh_price:
            return weights
        # A copy, since `plan` still tells an empty queue by its weight.
        prices, count = list(weights), self._backlog.receivers
        if any(weights[:count]):
            for flow in self.flows:
                prices[flow] = (weights[flow] or self.boost[flow]) + self.fresh_price
        for flow, worth in self.worth.items():
            prices[flow] *= worth
            prices[count + flow] *= worth
        share = _OPPORTUNISTIC_LEFT_TO_PAY if self.worth else _LEFT_TO_PAY
        for pair in self._backlog.mixed:
            for flow in pair:
                prices[count + flow] += share * prices[flow]
                prices[2 * count + pair[0]] += share * prices[flow]
        return prices

    def _urgency(self, oldest: Entry) -> float:
        overdue = self._backlog.next_sequence[oldest.flow] - oldest.sequence - self.patience
        return self.boost[oldest.flow] + (overdue if overdue > 0 else 0)

    def _list_activities(self, modes: Sequence[Chances]) -> list[_Activity]:
        """In order of preference when pressures tie."""
        choices: list[tuple[Operation, Pair]] = []
        for pair in self.pairs:
            for operation in reversed(self._scheme.operations):
                if operation not in _MIXING:
                    usable = not self.grouped or operation in (NON_CODING_1, NON_CODING_2)
                else:
                    usable = pair in self._backlog.mixed
                if usable:
                    choices.append((operation, pair))
        paired = {flow for pair in self.pairs for flow in pair}
        alone = self._scheme.operations[0]
        choices += [(alone, (flow, flow)) for flow in self.flows if flow not in paired]
        return [
            self._activity(operation, pair, index, mode)
            for operation, pair in choices
            for index, mode in enumerate(modes)
        ]

    def _activity(self, operation: Operation, pair: Pair, index: int, mode: Chances) -> _Activity:
        first, second = pair
        count, helpers = self._backlog.receivers, self._backlog.helpers
        queues = (first, second, count + first, count + second, 2 * count + first)
        if operation is NON_CODING_2:
            listeners = helpers[second], 1 << second
        elif operation is self._scheme.operations[0]:
            listeners = 1 << first, helpers[first]
        else:
            listeners = 1 << first, 1 << second
        one, two = map(mode.any_hears, listeners)
        either = mode.any_hears(listeners[0] | listeners[1])
        column = operation.drain((1 - either, either - two, either - one, one + two - either))
        drain = tuple((queues[at], rate / mode.airtime) for at, rate in enumerate(column) if rate)
        inputs = queues[operation.inputs[0]], queues[operation.inputs[-1]]
        return _Activity(operation, pair, index, *inputs, drain)

    def _plan_repair(
        self, quality: int, prices: Sequence[float], to_beat: float
    ) -> tuple[Transmission, int] | None:
        """Start a sum over many flows, if it has more pressure than the best other activity."""
        backlog = self._backlog
        overheard = prices[backlog.receivers :]
        if quality not in self._hears:
            self._hears[quality] = [
                [mode.any_hears(1 << flow) / mode.airtime for flow in range(backlog.receivers)]
                for mode in self._states[quality]
            ]
        modes = self._hears[quality]
        self._clique_life -= 1
        if self._clique_life < 0 or quality != self._clique_quality or to_beat == -float("inf"):
            waiting = [f for f in self.flows if backlog.overheard[f].entries and f not in self.held]
            if not waiting:
                self._clique_life = 0
                return None
            waiting.sort(key=lambda flow: -overheard[flow] * max(hears[flow] for hears in modes))
            self._clique = find_clique(backlog.overheard, waiting, self._scheme.max_terms)
            self._clique_quality, self._clique_life = quality, _CLIQUE_LIFETIME
        clique = self._clique
        pressures = [sum(hears[e.flow] * overheard[e.flow] for e in clique) for hears in modes]
        if max(pressures) < to_beat:
            return None
        self._clique_life = 0
        if len(clique) == 1:
            transmission = backlog.start(DEGENERATE_XOR_1, (clique[0].flow, clique[0].flow))
        else:
            transmission = backlog.start_group(clique)
        return transmission, pressures.index(max(pressures))
