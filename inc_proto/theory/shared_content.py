"""What a channel can carry when every receiver wants the same packets."""

from random import Random

from inc_proto.channel.model import Channel
from inc_proto.channel.sampling import Slots
from inc_proto.theory.outer_bound import mean_delivery

_SLOTS = 100_000  # That resending is tried on. Its rate is then good to about 0.5%.


def common_bound(channel: Channel, *, announced: bool = True) -> float:
    """What the worst receiver could hear. With one mode in each state, a linear code reaches it."""
    delivery = mean_delivery(channel if announced else channel.first_modes())
    return min(delivery(1 << receiver) for receiver in range(channel.receivers))


def resending_rate(channel: Channel) -> float:
    """Of repeating each packet until all have heard it, in first modes and independent slots."""
    slots = list(Slots(channel, seed=0).draw(_SLOTS))
    Random(0).shuffle(slots)  # A packet's repeats are far apart, so bursts do not join them.
    everyone = (1 << channel.receivers) - 1
    heard = packets = 0
    for _, receptions in slots:
        heard |= receptions[0]
        if heard == everyone:
            heard, packets = 0, packets + 1
    return max(packets, 1) / sum(channel.states[state][0].airtime for state, _ in slots)
