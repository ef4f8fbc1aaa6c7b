"""A modem does not tell its bit rate. The time that answers take shows a wrong one."""

import logging
from statistics import median

from inc_proto.notices import Notices

_JITTER = 0.3  # Seconds. Modems and timers explain less than this.
_FACTOR = 1.5
_IN_A_ROW = 2  # Another station's carrier may have held up one turn.

log = logging.getLogger("inc_proto.net")


class RateWatch:
    def __init__(self, rate: float) -> None:
        self.finding = ""
        self._rate, self._notices = rate, Notices(log)
        self._odd: list[float] = []  # The rates that the latest turns suggest.

    def note(self, airtime: float, lateness: float) -> None:
        """An answer came so late, after frames that should have taken `airtime`."""
        slowness = max(1 + lateness / airtime, 0.01)
        if abs(lateness) < _JITTER or 1 / _FACTOR < slowness < _FACTOR:
            self._odd, self.finding = [], ""
            return
        self._odd = [*self._odd[1 - _IN_A_ROW :], self._rate / slowness]
        if len(self._odd) == _IN_A_ROW:
            self.finding = (
                f"answers come as if the modem ran at about {float(f'{median(self._odd):.2g}'):.0f}"
                f" bit/s, not {self._rate:.0f}; check --rate and --txdelay"
                + (", or the channel is busy" if lateness > 0 else "")
            )
            self._notices.warn(self.finding, topic="rate")
