"""What a receiver can tell from the invitations that it hears, for explaining a wait."""

from inc_proto.protocol.machine import NEVER, Address

# Loss alone seldom explains so many answers gone astray over so many seconds. Fewer warns sooner.
_MANY, _LONG = 8, 2.0
_SERIES_GAP = 5.0  # Seconds. A sender that waits calls more often than this.


class Invitations:
    def __init__(self) -> None:
        self.unanswered = 0  # A series that we have answered, to no effect.
        self.for_others = 0
        self.other_secrecy = False  # One was refused, as only one end asks for clear text.
        self.one_way = False  # A beacon was heard.
        self.sender: Address = None
        self._first_at = self._last_at = -NEVER
        self._progress = 0

    @property
    def surely_unheard(self) -> bool:
        return self.unanswered >= _MANY and self._last_at >= self._first_at + _LONG

    def answered(self, sender: Address, progress: int, now: float) -> None:
        """`progress` is any count that moves when the sender acts on what we say."""
        if not self.unanswered or progress != self._progress or now > self._last_at + _SERIES_GAP:
            self.unanswered, self._first_at = 0, now
        self.unanswered += 1
        self.sender, self._progress, self._last_at = sender, progress, now

    def welcomed(self) -> None:
        self.unanswered = self.for_others = 0
        self.other_secrecy = self.one_way = False
