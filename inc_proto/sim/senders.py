"""What a simulated sender knows, and how it feeds the live scheduler."""

from collections.abc import Sequence

from inc_proto.channel.estimator import ReceptionEstimate
from inc_proto.channel.sampling import Slots
from inc_proto.coding.backlog import Backlog, Transmission
from inc_proto.scheduling.admission import Admission, fresh_level, fresh_price, patience_at
from inc_proto.scheduling.planner import Planner
from inc_proto.sim.experiment import Experiment

_PAYLOAD = b"\0"  # Nothing here depends on what a packet holds.
_PROBES = 2048  # Slots from which pairs are chosen before the start, as Section V-B suggests.
# In transmissions. Each weighs CPU time against how closely the plan follows the channel.
_REFILL_EVERY, _ESTIMATE_EVERY, _PAIR_EVERY = 48, 64, 4096


class IdealSender:
    """The paper's: it knows the channel's chances, and weighs every packet as it arrives."""

    def __init__(self, experiment: Experiment, backlog: Backlog) -> None:
        self._backlog = backlog
        estimate = ReceptionEstimate(backlog.receivers)
        probes = Slots(experiment.channel, experiment.seed).draw(_PROBES)
        _record(estimate, [heard[0] for _, heard in probes], backlog.receivers)
        self._planner = Planner(backlog, experiment.coding, estimate)
        self._planner.set_channel(experiment.channel.states)
        self._planner.set_flows([flow for flow, rate in enumerate(experiment.rates) if rate])

    def arrive(self, flow: int) -> None:
        self._backlog.admit(flow, (_PAYLOAD,))

    def plan(self, state: int) -> tuple[Transmission, int] | None:
        return self._planner.plan(state)

    def settle(self, transmission: Transmission, reception: int) -> None:
        self._backlog.settle(transmission, reception)


class RealisticSender:
    """As in a transfer: packets wait for admission, and what is not announced is estimated."""

    def __init__(self, experiment: Experiment, backlog: Backlog) -> None:
        self._backlog = backlog
        self._delay = experiment.feedback_delay or 0
        self._announced = experiment.state_is_announced
        self._waiting = {flow: _Waiting() for flow, rate in enumerate(experiment.rates) if rate}
        self._estimate = ReceptionEstimate(backlog.receivers)
        self._admission = Admission(backlog)
        self._planner = Planner(backlog, experiment.coding, self._estimate)
        self._planner.boost = self._admission.credit
        if self._announced:
            self._planner.set_channel(experiment.channel.states)
        self._planner.set_flows(list(self._waiting))
        self._receptions: list[int] = []  # Those that the estimate has yet to take in.
        self._since_refill = self._since_pairing = 0

    def arrive(self, flow: int) -> None:
        self._waiting[flow].packets += 1

    def plan(self, state: int) -> tuple[Transmission, int] | None:
        quality = state if self._announced else 0
        self._since_refill += 1
        if self._since_refill < _REFILL_EVERY and (planned := self._planner.plan(quality)):
            return planned
        self._since_refill = 0
        level = fresh_level(self._planner, self._delay)
        self._planner.patience = patience_at(level)
        self._planner.fresh_price = fresh_price(self._planner, level)
        self._admission.refill(self._waiting, level, 0.0)
        return self._planner.plan(quality)

    def settle(self, transmission: Transmission, reception: int) -> None:
        self._backlog.settle(transmission, reception)
        self._receptions.append(reception)
        if len(self._receptions) >= max(_ESTIMATE_EVERY, self._delay):
            _record(self._estimate, self._receptions, self._backlog.receivers)
            self._receptions.clear()
            self._admission.set_shares(
                lambda flow: self._estimate.usually_hears(1 << flow), self._planner.flows
            )
            if not self._announced:
                self._planner.set_channel([[self._estimate]])
        self._since_pairing += 1
        if self._since_pairing == _PAIR_EVERY:
            self._since_pairing = 0
            self._planner.set_flows(self._planner.flows)


class _Waiting:
    """A flow's packets that have arrived and are not yet admitted."""

    def __init__(self) -> None:
        self.packets = 0

    def available(self, now: float) -> int:
        return self.packets

    def take(self, count: int, now: float) -> list[bytes]:
        count = min(count, self.packets)
        self.packets -= count
        return [_PAYLOAD] * count


def _record(estimate: ReceptionEstimate, receptions: Sequence[int], receivers: int) -> None:
    heard = [
        sum((mask >> receiver & 1) << slot for slot, mask in enumerate(receptions))
        for receiver in range(receivers)
    ]
    estimate.record(len(receptions), heard, (1 << receivers) - 1)
