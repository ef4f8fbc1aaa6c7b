"""The table of timers. A medium has one, and each part of the protocol reads its times there."""

from dataclasses import dataclass, replace

from inc_proto.limits import QUIET
from inc_proto.protocol.machine import NEVER


@dataclass(frozen=True)
class Timers:
    """Seconds. The defaults suit a link on which a frame takes milliseconds or less."""

    # Repeats of a small frame that drew no answer. Sooner costs airtime; later, a longer wait.
    first_repeat: float = 0.003
    longest_poll: float = 0.03
    longest_repeat: float = 0.2
    slowest_repeat: float = 3.0  # While nobody answers at all, as RFC 8085 asks in section 3.1.3.
    # How long a receiver sits on an ACK.
    ack_delay: float = 0.025
    # Polls of an idle link, and of a receiver whose word is awaited if it does not repeat that.
    keep_alive: float = 1.0
    news_poll: float = NEVER
    # Without an answer for so long, a receiver is not waited for, and a sender may be replaced.
    silence: float = 0.3
    quiet: float = QUIET
    # No timeout is shorter where the other end may have to wait that long for its turn.
    least_timeout: float = 0.0
    # What fair queues aim to add, where the medium's own waits are too long for their default.
    queue_latency: float = 0.0
    # A transfer waits so long for more receivers: with only one, coding gains nothing.
    head_start: float = 0.5

    def stretched(self, scale: float) -> "Timers":
        return replace(self, **{name: scale * seconds for name, seconds in vars(self).items()})

    def repeat(self, round_trip: float) -> float:
        """Short of a round trip on long paths, where a small frame is cheaper than a wait."""
        return min(
            2 * round_trip + self.first_repeat, self.longest_poll + round_trip / 8, self.quiet
        )
