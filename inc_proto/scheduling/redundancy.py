"""How many coded frames to send, so that enough of them are heard."""

from math import log, sqrt
from statistics import NormalDist
from typing import NamedTuple

# The share of packets that may miss: lower costs airtime. A miss loses a datagram that has a
# deadline, and costs any other packet a round trip. One lost datagram spoils a second of video, so
# airtime that is idle anyway is spent on making that rare.
DEADLINE_RISK, IDLE_DEADLINE_RISK, DELAY_RISK = 0.005, 0.00005, 0.025
_MOST_PER_PACKET = 32  # Bounds the search, and the cost of a receiver that hears next to nothing.
_MOST_RISK = 0.05
_NORMAL = NormalDist()


class Reception(NamedTuple):
    """How one receiver hears."""

    chance: float
    # The variance of a count of losses, over what independent losses would give: 1 or more.
    burstiness: float = 1.0

    @property
    def is_lossy(self) -> bool:
        """An estimate never quite reaches 1, though nothing has been lost."""
        return self.chance < 1 - DEADLINE_RISK


def expected_frames(needed: int, reception: Reception) -> int:
    """So many frames deliver `needed` on average."""
    return min(round(needed / reception.chance), _MOST_PER_PACKET * needed)


def block_risk(count: int, reception: Reception, packet_risk: float) -> float:
    """How often a block may miss. One that does still delivers the packets heard by themselves."""
    # Outlasting nearly every burst would fill the link, and then more would miss, not fewer.
    packet_risk = min(packet_risk * reception.burstiness, _MOST_RISK)
    return packet_risk / min(1 - reception.chance + 2 * reception.burstiness / count, 1)


def safe_frames(needed: int, reception: Reception, risk: float) -> int:
    """So many frames deliver fewer than `needed` with at most this chance.

    The binomial's tail comes from its signed log-likelihood ratio, which is close even for one
    packet, and which burstiness scales as it does a variance.
    """
    chance, burstiness = reception
    if 1 - chance**needed <= risk:
        return needed
    least_divergence = _NORMAL.inv_cdf(risk) ** 2 * burstiness / 2
    frames = max(expected_frames(needed, reception), needed + 1)
    while frames < _MOST_PER_PACKET * needed:
        share = (needed - 0.5) / frames
        lost = (1 - share) * log((1 - share) / (1 - chance))
        if share < chance and frames * (share * log(share / chance) + lost) >= least_divergence:
            break
        frames += max(1, int(sqrt(frames) / 8))
    return frames
