"""An emulated Wi-Fi channel, by the clock: it carries cards' raw frames at the rate that each asks.

Nothing collides. A reply goes ahead of the sender's queue, as it would soon win the channel.
"""

from collections.abc import Callable, Mapping
from heapq import heappop, heappush
from itertools import count
from math import exp
from random import Random

from inc_proto.channel.fading import Fading, FadingChannel
from inc_proto.channel.wifi_rates import BIT_RATES, HEADER_AND_CHECKSUM, airtime
from inc_proto.errors import InputError, ProtocolError
from inc_proto.link.machine import LinkSettings
from inc_proto.protocol.machine import NEVER, Address, Batch
from inc_proto.protocol.medium import Medium
from inc_proto.protocol.statistics import LinkStatistics
from inc_proto.wire.wifi import overheard_header, parse_radiotap, split_dot11

_NEEDED_SNRS = (3, 5, 8, 11, 14, 18, 19.5, 21)  # Decibels for each MCS, give or take one.
_NOISE = -94  # dBm.
_LONGEST_QUEUE, _REPLY_WAIT = 0.5, 0.001  # Seconds.


def usual_chance(mean_snr: float, doppler: float, mcs: int) -> float:
    """That a frame is heard, in the long run. Under Rayleigh fading the power is exponential."""
    lacks = [_NEEDED_SNRS[mcs] + tenths / 10 - mean_snr for tenths in range(-9, 10, 2)]
    return sum(exp(-(10 ** (lack / 10))) if doppler else lack <= 0 for lack in lacks) / len(lacks)


def check_settings(given: Mapping[str, object]) -> None:
    """Of the fields of `LinkSettings`, a fading link takes only the seed."""
    for name, value in given.items():
        if name != "seed" and value != getattr(LinkSettings, name):
            option = "unannounced" if name == "announce" else name.replace("_", "-")
            raise InputError(f"--{option} does not apply to a fading channel")


class FadingLink:
    def __init__(
        self, receivers: Mapping[str, Address], channel: FadingChannel, seed: int, medium: Medium
    ) -> None:
        self.statistics = LinkStatistics(heard=dict.fromkeys(receivers, 0))
        # Called with each frame that enters the medium, its source, and the time.
        self.tap: Callable[[bytes, Address, float], None] | None = None
        self._random, self._medium = Random(seed), medium
        self._paths = {
            address: (name, Fading(snr, channel.doppler, self._random))
            for (name, address), snr in zip(receivers.items(), channel.mean_snrs, strict=True)
        }
        self._sender: Address = None
        self._busy_until = -NEVER
        self._began = NEVER  # Fades count from the first frame, so that a seed repeats them.
        self._arriving: list[tuple[float, int, bytes, Address]] = []  # A heap.
        self._order = count()

    def receive(self, frames: list[bytes], source: Address, now: float) -> None:
        for frame in frames:
            try:
                self._transmit(frame, source, now)
            except ProtocolError:
                self.statistics.dropped += 1

    def poll(self, now: float) -> list[Batch]:
        ready: dict[Address, list[bytes]] = {}
        while self._arriving and self._arriving[0][0] <= now and self._medium.room(now):
            _, _, frame, address = heappop(self._arriving)
            ready.setdefault(address, []).append(frame)
        return [Batch(frames, address) for address, frames in ready.items()]

    def deadline(self) -> float:
        return max(self._arriving[0][0], self._medium.ready_at()) if self._arriving else NEVER

    def _transmit(self, raw: bytes, source: Address, now: float) -> None:
        frame, _, mcs, _, _ = parse_radiotap(raw)
        size, counts, is_reply = len(split_dot11(frame)[1]), self.statistics, source in self._paths
        if mcs is None or mcs >= len(BIT_RATES) or (is_reply and self._sender is None):
            raise ProtocolError("no such rate, or nobody to answer")
        if (begins := max(self._busy_until, now)) > now + _LONGEST_QUEUE:
            counts.overflowed += 1
            return
        seconds = airtime(size, BIT_RATES[mcs])
        self._busy_until, self._began = begins + seconds, min(self._began, now)
        begins = min(begins, now + _REPLY_WAIT) if is_reply else begins
        if self.tap:
            self.tap(raw, source, now)
        if is_reply:
            counts.uplink_bytes += size + HEADER_AND_CHECKSUM
            counts.uplink_seconds += seconds
        else:
            self._sender = source
            counts.transmissions += 1
            counts.downlink_bytes += size + HEADER_AND_CHECKSUM
            counts.downlink_seconds += seconds
        for address in (source,) if is_reply else self._paths:
            name, path = self._paths[address]
            snr = path.snr(begins - self._began)
            if snr >= _NEEDED_SNRS[mcs] + self._random.uniform(-1, 1):
                counts.heard[name] += not is_reply
                heard = overheard_header(mcs, round(_NOISE + snr)) + frame
                to = self._sender if is_reply else address
                heappush(self._arriving, (begins + seconds, next(self._order), heard, to))
