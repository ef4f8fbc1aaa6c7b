"""A feed, one way. It has one viewer: an assumed one, which hears so much and never reports."""

from inc_proto.protocol.one_way.broadcaster import Broadcaster
from inc_proto.protocol.sending.feedback.rtt import RttEstimate
from inc_proto.protocol.sending.flows.feed import FeedFlow
from inc_proto.scheduling.redundancy import Reception

# With no latency given: so many seconds, or on a slow link the time of so many frames, up to
# what a packet can state. With no reports, something must be given up in the end.
_USUAL_LATENCY, _LATENCY_FRAMES, _LONGEST_LATENCY = 0.5, 40, 30.0


class FeedBroadcaster(Broadcaster):
    feed: FeedFlow

    def begin(self, latency: float | None, now: float) -> None:
        usual = min(max(_USUAL_LATENCY, _LATENCY_FRAMES * self.out.frame_time), _LONGEST_LATENCY)
        self.feed = FeedFlow(self.keys, self.packet_size, latency or usual)
        never_in_time = RttEstimate()
        never_in_time.guess(_LONGEST_LATENCY)
        self.feed.join(0, never_in_time, now)
        self._has_more = True

    @property
    def has_sent_all(self) -> bool:
        """Once the feed has been told to end."""
        return not (self._has_more or self.feed.packets.waiting or self.feed.is_gathering)

    def _frames_due(self) -> float:
        return 0.0 if self._has_more or self.feed.packets.waiting else self.feed.due()

    def _position(self) -> int:
        return self.feed.oldest

    def _fill(self, count: int, now: float) -> None:
        listening = {0: Reception(1 - self.loss)}
        self.feed.review(now)
        for block, to_be_safe in self.feed.requests(listening, True, now) if count else ():
            frames = max(min(block.wanted(listening, to_be_safe), count), 0)
            self._send([block] * frames, now)
            if not (count := count - frames):
                break
        self._has_more = not count
