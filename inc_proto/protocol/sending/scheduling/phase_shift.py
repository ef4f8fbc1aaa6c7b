"""Keep the sender from falling into step with a channel that repeats.

With little left to send, data and polls follow a fixed rhythm, and a packet can meet the same lost
slot of a cycle for ever. A random number of polls before it shifts its phase.
"""

from collections import Counter
from random import Random

from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.sending.feedback.in_flight import Verdicts

_FEW = 64  # Packets, or verdicts at once. With more, no rhythm lasts.
_STREAK = 8  # Losses in a row. Fewer come by chance too often.
_PHASES = 32  # More would slow the proof that a path drops large frames, as polls get through.
_SLOW_ASKING = 0.5  # Seconds. Answers that come quicker move through a cycle by themselves.


class PhaseShift:
    def __init__(self, seed: bytes) -> None:
        self.polls = 0  # To be sent before any more data.
        self._random = Random(seed)
        self._lost: Counter[int] = Counter()  # By flow, its frames since it last heard one.

    def vary(self, period: int) -> int:
        """For a small frame that recurs, lest it take the only slot of a cycle that is heard."""
        return period + self._random.randrange(2)

    def note(self, verdicts: Verdicts, backlog: int) -> None:
        if max(backlog, len(verdicts.sent)) > _FEW:
            self._lost.clear()
            return
        flows: set[int] = set()
        for at, sent in enumerate(verdicts.sent):
            if sent is not None:
                for flow in (entry.flow for entry in sent.at(verdicts.first + at).entries):
                    self._lost[flow] = 0 if verdicts.heard[flow] >> at & 1 else self._lost[flow] + 1
                    flows.add(flow)
        if (streak := max((self._lost[flow] for flow in flows), default=0)) >= _STREAK:
            self.polls = self._random.randrange(min(streak // 2, _PHASES))


class Answers:
    """For a lone frame that is asked for again and again, such as an ACK of the way back.

    Polls stop at a slot that is heard, so the frame after them may always meet one that is not.
    """

    def __init__(self) -> None:
        self._progress, self._sent_at, self._repeats = 0, -NEVER, 0

    def copies(self, progress: int, now: float) -> int:
        """How many to send in a row. Bursts come ever more rarely, as the asker may just wait."""
        is_repeat = now >= self._sent_at + _SLOW_ASKING
        self._repeats = self._repeats + is_repeat if progress == self._progress else 0
        self._progress, self._sent_at = progress, now
        return min(self._repeats, _PHASES) if is_repeat and self._repeats.bit_count() == 1 else 1
