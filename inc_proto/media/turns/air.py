"""What both ends reckon with: how long frames and slots take, and the timers that follow."""

from collections.abc import Iterable
from dataclasses import dataclass

from inc_proto.coding.packets import members
from inc_proto.limits import MAX_LATENCY
from inc_proto.protocol.timers import Timers
from inc_proto.wire.turns import GRAIN

TAIL = 0.1  # Seconds of carrier after the last frame. A sound card needs them to drain.
GUARD = 0.04  # Between one carrier and the next, for late timers and the modem's own wait.
# A modem is told to wait this long before it keys up, so that it has the whole burst by then.
_LEAST_WAIT, _WAIT_PER_BYTE = 0.01, 1e-5
_FIRST_REPEAT = 0.5  # Longer than a burst is gathered, and shorter than a turn takes.
_GAPS_TO_WAIT = 3


def key_up_wait(size: int) -> float:
    return round(_LEAST_WAIT + _WAIT_PER_BYTE * size, 2)


@dataclass(frozen=True)
class Air:
    rate: float  # Bits per second.
    txdelay: float
    overhead: int  # Bytes that the layers below add to each frame.
    slot_size: int  # Bytes on the air.

    def seconds(self, size: float) -> float:
        return 8 * size / self.rate

    def frame_time(self, frame: bytes) -> float:
        """With HDLC's zero after every five ones, and a byte for those in what is added below."""
        stuffed = f"{int.from_bytes(frame, 'little'):b}".count("11111")
        return self.seconds(len(frame) + self.overhead + 1 + stuffed / 8)

    def carrier_time(self, frames: Iterable[bytes]) -> float:
        return self.txdelay + sum(map(self.frame_time, frames)) + TAIL

    def slot_time(self, extra: int = 0) -> float:
        return self.txdelay + self.seconds(self.slot_size + GRAIN * extra) + TAIL + GUARD


def slot_order(asked: int, last: int) -> list[int]:
    return sorted(members(asked), key=lambda flow: flow == last)


def timers_for(gap: float, slot_time: float) -> Timers:
    """`gap` is the sender's longest silence. A frame that is due goes in the next turn."""
    return Timers(
        first_repeat=_FIRST_REPEAT,
        longest_poll=gap / 4,
        longest_repeat=gap / 2,
        slowest_repeat=gap,
        ack_delay=0.0,
        keep_alive=gap,
        silence=slot_time,
        quiet=1.25 * gap,
        least_timeout=_GAPS_TO_WAIT * gap,
        queue_latency=MAX_LATENCY,
    )
