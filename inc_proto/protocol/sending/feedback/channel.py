"""What the sender knows of the channel: what the medium tells, or else what the ACKs have shown."""

from collections.abc import Sequence

from inc_proto.channel.estimator import ReceptionEstimate
from inc_proto.protocol.medium import Medium
from inc_proto.scheduling.planner import Chances


class KnownChannel:
    def __init__(self, medium: Medium, names: Sequence[str]) -> None:
        self.estimate = ReceptionEstimate(len(names))
        self.states: Sequence[Sequence[Chances]] = ()
        self._medium, self._names = medium, names
        self._surest: dict[int, int] = {}

    def refresh(self) -> bool:
        """Whether the medium has other states to tell."""
        if (states := self._medium.states(self._names)) == self.states:
            return False
        self.states, self._surest = states, {}
        return True

    def state(self, ahead: int) -> int:
        return self._medium.state(ahead) if self.states else 0

    def surest_mode(self, ahead: int) -> int:
        """The one in which the worst receiver hears best: for frames that concern everyone."""
        if (state := self.state(ahead)) not in self._surest:
            receivers = [1 << flow for flow in range(len(self._names))]
            worst = [min(map(mode.any_hears, receivers)) for mode in self.states[state]]
            self._surest[state] = worst.index(max(worst))
        return self._surest[state]
