"""A broadcast erasure channel: its states, and the process that moves between them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import fsum

import numpy as np
from numpy.typing import NDArray

from inc_proto.channel.mode import Mode
from inc_proto.errors import InputError
from inc_proto.limits import MAX_JOINT_RECEIVERS, MAX_MODES, MAX_STATES, check_receivers

MIN_AIRTIME, MAX_AIRTIME = 0.001, 1000.0
MAX_BURST = 1_000_000
MIN_DELIVERY = 1e-6  # A receiver that hears less often than this counts as never hearing.
_SUM_TOLERANCE = 1e-6


@dataclass(frozen=True)
class RecordedMode(Mode):
    """The joint frequencies of a trace. Only what occurred is kept, so 32 receivers fit."""

    columns: int = 0
    trace: tuple[int, ...] = field(default=(), repr=False)  # Who heard, in each slot.

    @property
    def receivers(self) -> int:
        return self.columns

    @cached_property
    def outcomes(self) -> tuple[NDArray[np.uint32], NDArray[np.float64]]:
        """The distinct bit masks of who heard, and the share of slots of each."""
        masks, counts = np.unique(np.array(self.trace, np.uint32), return_counts=True)
        return masks, counts / len(self.trace)

    def any_hears(self, listeners: int) -> float:
        masks, shares = self.outcomes
        return float(shares @ (masks & np.uint32(listeners) != 0))


@dataclass(frozen=True)
class BurstyMode(Mode):
    """A Gilbert-Elliott link to each receiver, which loses every slot of a burst and no other."""

    burst: float = 1.0  # The mean length of a burst, in slots.

    def switches(self, receiver: int) -> tuple[float, float]:
        """The chances, in each slot, that a burst begins and that one ends."""
        loss = self.loss[receiver]
        return min(1.0, loss / (1 - loss) / self.burst), 1 / self.burst


@dataclass(frozen=True)
class BlendedMode(Mode):
    """Several modes as one who cannot tell them apart sees them. For theory: it is never drawn."""

    parts: tuple[tuple[float, Mode], ...] = ()  # Each with its share of transmissions.

    @property
    def receivers(self) -> int:
        return self.parts[0][1].receivers

    def any_hears(self, listeners: int) -> float:
        return sum(share * mode.any_hears(listeners) for share, mode in self.parts)


@dataclass(frozen=True)
class Independent:
    """Each slot's state is drawn afresh."""

    frequencies: tuple[float, ...] = (1.0,)

    def steady_state(self, states: int) -> tuple[float, ...]:
        if len(self.frequencies) != states:
            raise InputError(f"there are {states} states but {len(self.frequencies)} frequencies")
        check_distribution(self.frequencies, "the states' frequency values")
        return self.frequencies


@dataclass(frozen=True)
class Periodic:
    """The states follow `sequence`, over and over."""

    sequence: tuple[int, ...]

    def steady_state(self, states: int) -> tuple[float, ...]:
        counts = Counter(self.sequence)
        if not counts or not set(counts) <= set(range(states)):
            raise InputError(f"sequence must list state numbers from 0 to {states - 1}")
        return tuple(counts[state] / len(self.sequence) for state in range(states))


@dataclass(frozen=True)
class Markov:
    """Row i of `transitions` is the distribution of the state that follows state i."""

    transitions: tuple[tuple[float, ...], ...]

    def steady_state(self, states: int) -> tuple[float, ...]:
        if [len(row) for row in self.transitions] != [states] * states:
            raise InputError(f"transitions must have {states} rows of {states} entries")
        for index, row in enumerate(self.transitions):
            check_distribution(row, f"the entries of transitions[{index}]")
        matrix = np.array(self.transitions, float)
        reaches = np.linalg.matrix_power((matrix > 0) | np.eye(states, dtype=bool), states)
        recurrent = reaches.all(axis=0)
        if not recurrent.any():
            raise InputError("transitions must have one steady state, but the states fall apart")
        matrix /= matrix.sum(axis=1, keepdims=True)
        balance = np.vstack([matrix.T - np.eye(states), np.ones(states)])
        solution = np.linalg.lstsq(balance, np.eye(states + 1)[-1], rcond=None)[0]
        solution = solution.clip(min=0) * recurrent
        if not solution.sum() > 0:
            raise InputError("transitions change state too seldom to find their steady state")
        return tuple((solution / solution.sum()).tolist())


Process = Independent | Periodic | Markov


@dataclass(frozen=True)
class Channel:
    """Each state is the modes that the sender may choose from while the channel is in it."""

    states: tuple[tuple[Mode, ...], ...]
    process: Process = field(default_factory=Independent)
    frequencies: tuple[float, ...] = field(init=False)  # The long-run share of each state.
    read_as: tuple[str, ...] = field(default=(), compare=False)  # What was taken from a log.
    read_from: tuple[str, ...] = field(default=(), compare=False)  # Each receiver's file or column.
    rows_read: int = field(default=0, compare=False)  # Of data, in all logs together.

    def __post_init__(self) -> None:
        _check_states(self.states)
        object.__setattr__(self, "frequencies", self.process.steady_state(len(self.states)))
        for receiver in range(self.receivers):
            best = (max(mode.any_hears(1 << receiver) for mode in state) for state in self.states)
            if np.dot(self.frequencies, list(best)) < MIN_DELIVERY:
                raise InputError(f"receiver {receiver + 1} never hears anything on this channel")

    @classmethod
    def from_trace(cls, trace: Sequence[int], receivers: int) -> Channel:
        """A channel that replays these bit masks of who heard."""
        return cls(((RecordedMode(columns=receivers, trace=tuple(trace)),),))

    @property
    def receivers(self) -> int:
        return self.states[0][0].receivers

    @property
    def modes(self) -> int:
        """The most modes that any state has."""
        return max(map(len, self.states))

    @property
    def announced(self) -> bool:
        """Whether a sender may be told the states. Traces and bursts it must find out."""
        return not isinstance(self.states[0][0], RecordedMode | BurstyMode)

    @property
    def recorded(self) -> bool:
        return isinstance(self.states[0][0], RecordedMode)

    @property
    def has_memory(self) -> bool:
        """Whether past slots say something about the next one."""
        in_sequence = len(self.states) > 1 and not isinstance(self.process, Independent)
        return in_sequence or not self.announced

    def first_modes(self) -> Channel:
        """A sender that is told nothing knows of no modes, and so sends in the first."""
        if self.modes == 1:
            return self
        return Channel(tuple(state[:1] for state in self.states), self.process)

    def averaged(self) -> Channel:
        """The fixed channel that a sender sees if it is told nothing and heeds only the mean."""
        if len(self.states) == 1:
            return self.first_modes()
        modes = [state[0] for state in self.states]
        sent = [time / mode.airtime for time, mode in zip(self.frequencies, modes, strict=True)]
        parts = tuple((count / sum(sent), mode) for count, mode in zip(sent, modes, strict=True))
        return Channel(((BlendedMode(airtime=1 / sum(sent), parts=parts),),))

    def first_receivers(self, count: int) -> Channel:
        """The same channel with only its first `count` receivers."""
        check_receivers(count)
        if count > self.receivers:
            raise InputError(
                f"the channel describes {self.receivers} receivers, but there are {count};"
                " loss:0.3 fits any number"
            )
        if count == self.receivers:
            return self
        states = tuple(tuple(_narrow(mode, count) for mode in state) for state in self.states)
        return replace(self, states=states, read_from=self.read_from[:count])

    def fixed_mode(self, speed: str) -> Channel:
        """The same channel without rate adaptation: always its `slow` mode, or its `fast` one."""
        if speed not in ("slow", "fast"):
            raise InputError(f"unknown mode {speed!r}; choose slow or fast")
        choose = max if speed == "slow" else min
        states = tuple((choose(state, key=lambda mode: mode.airtime),) for state in self.states)
        return replace(self, states=states)


def reception_vector(mode: Mode, first: int, second: int) -> tuple[float, ...]:
    """The chances that neither, only the first, only the second and both of a pair hear."""
    one, two = mode.any_hears(1 << first), mode.any_hears(1 << second)
    either = mode.any_hears(1 << first | 1 << second)
    chances = 1 - either, either - two, either - one, one + two - either
    # Rounding removes what subtraction leaves of a chance that is truly zero.
    return tuple(min(1.0, max(0.0, round(chance, 12))) for chance in chances)


def check_distribution(chances: Sequence[float], what: str) -> None:
    _check_chances(chances, what)
    if abs(fsum(chances) - 1) > _SUM_TOLERANCE:
        raise InputError(f"{what} must sum to 1, not {fsum(chances):.7g}")


def _check_chances(chances: Sequence[float], what: str) -> None:
    for chance in chances:
        if not 0 <= chance <= 1:
            raise InputError(f"{what} must be numbers from 0 to 1, not {chance}")


def _check_states(states: Sequence[Sequence[Mode]]) -> None:
    if not 1 <= len(states) <= MAX_STATES:
        raise InputError(f"a channel must have 1 to {MAX_STATES} states, not {len(states)}")
    for index, state in enumerate(states):
        if not 1 <= len(state) <= MAX_MODES:
            raise InputError(f"state[{index}] must have 1 to {MAX_MODES} modes, not {len(state)}")
        for position, mode in enumerate(state):
            where = f"state[{index}]" + (f".mode[{position}]" if len(state) > 1 else "")
            alone = len(states) == len(state) == 1
            try:
                _check_mode(mode, alone)
            except InputError as error:
                raise InputError(str(error) if alone else f"{where}: {error}") from None
            if mode.receivers != states[0][0].receivers:
                raise InputError(
                    f"{where} has {mode.receivers} receivers,"
                    f" but the first has {states[0][0].receivers}"
                )


def _check_mode(mode: Mode, alone: bool) -> None:
    if isinstance(mode, BlendedMode):
        return  # Its parts were checked in the channel that it came from.
    if not MIN_AIRTIME <= mode.airtime <= MAX_AIRTIME:
        raise InputError(
            f"airtime must be from {MIN_AIRTIME:g} to {MAX_AIRTIME:g}, not {mode.airtime}"
        )
    if isinstance(mode, RecordedMode):
        check_receivers(mode.columns)
        if not alone:
            raise InputError("a trace cannot be combined with other states or modes")
        if not mode.trace or min(mode.trace) < 0 or max(mode.trace) >> mode.columns:
            raise InputError(f"a trace needs one or more masks of {mode.columns} bits")
    elif bool(mode.loss) == bool(mode.reception):
        raise InputError("give either loss or reception, with at least one entry")
    elif mode.loss:
        check_receivers(len(mode.loss))
        _check_chances(mode.loss, "loss values")
        if isinstance(mode, BurstyMode):
            _check_bursts(mode)
    elif len(mode.reception) not in (2 << k for k in range(MAX_JOINT_RECEIVERS)):
        raise InputError(
            f"reception needs 2^K entries for K = 1 to {MAX_JOINT_RECEIVERS} receivers"
            f" (4 for two), not {len(mode.reception)}"
        )
    else:
        check_distribution(mode.reception, "reception values")


def _check_bursts(mode: BurstyMode) -> None:
    loss = max(mode.loss)
    # Between two bursts at least one slot is heard, so short bursts cannot lose much.
    shortest = max(1.0, loss / (1 - loss)) if loss < 1 - MIN_DELIVERY else 1.0
    if not shortest - _SUM_TOLERANCE <= mode.burst <= MAX_BURST or mode.burst < 1:
        raise InputError(
            f"at a loss of {loss:g}, bursts must last {shortest:.7g} to {MAX_BURST:,} slots"
            f" on average, not {mode.burst:g}"
        )


def _narrow(mode: Mode, count: int) -> Mode:
    size = 1 << count
    if isinstance(mode, RecordedMode):
        return replace(mode, columns=count, trace=tuple(mask % size for mask in mode.trace))
    if mode.loss:
        return replace(mode, loss=mode.loss[:count])
    marginal = tuple(min(fsum(mode.reception[mask::size]), 1.0) for mask in range(size))
    return replace(mode, reception=marginal)
