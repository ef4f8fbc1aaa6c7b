"""The one scheduler: it gives each slot to the lowest bidder.

The coder bids for the paper's operations, and each flow for the linear repair of its blocks. A bid
is the airtime that the bidder has had for each of its receivers, as in start-time fair queueing
(Goyal, Vin and Cheng, 1996). Slots that nobody bids for are offered again as idle.
"""

from collections import Counter
from collections.abc import Sequence
from math import exp
from weakref import WeakKeyDictionary

from inc_proto.protocol import trace
from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.sending.feedback.in_flight import Verdicts
from inc_proto.protocol.sending.flows.blocks import Block, Listening
from inc_proto.protocol.sending.flows.flow import Flow
from inc_proto.protocol.sending.flows.shared import SharedFlow
from inc_proto.protocol.sending.peer import Peer
from inc_proto.protocol.sending.scheduling.coder import Coder
from inc_proto.protocol.sending.scheduling.framing import Framer
from inc_proto.protocol.sending.scheduling.lone_coder import LoneCoder
from inc_proto.protocol.sending.transmitter import Transmitter
from inc_proto.protocol.settings import SenderSettings
from inc_proto.scheduling.redundancy import Reception
from inc_proto.wire.data import DATA_KIND
from inc_proto.wire.extension import SHARED_SHORTFALL

# Slots that a bidder gets at once, and may save up while it is idle. More lets a block near its
# deadline finish in one go, and makes the others wait for that.
_RUN = 16
_AMPLE_BELOW = 0.6  # Of the link's rate. On a fuller link, more spare frames delay all others.
_SMALL_WINDOW = 256  # Frames. Too few for a receiver's own timing of ACKs to keep it open.


class Scheduler:
    def __init__(self, settings: SenderSettings, out: Transmitter, framer: Framer) -> None:
        self.coder = (LoneCoder if len(settings.names) == 1 else Coder)(settings, out, framer)
        self.shared = SharedFlow(settings.packet_size - SHARED_SHORTFALL)
        self._out, self._in_flight = out, out.in_flight
        self._active: Sequence[Peer] = ()
        self._peers: Sequence[Peer] = ()
        self._receptions: dict[int, Reception] = {}
        self._repairs: Counter[str] = Counter()
        self._served: WeakKeyDictionary[Flow | Coder, float] = WeakKeyDictionary()
        self._last_bid = 0.0
        self.wants_reports = False  # On what has been sent, as of the last `fill`.
        self._urged_at = self._filled_at = -NEVER
        self._load = 0.0  # Frames in the last second, about.

    @property
    def operations(self) -> Counter[str]:
        return self.coder.operations + self._repairs

    @property
    def flows(self) -> list[Flow]:
        own = [peer.outbox.flow for peer in self._peers if peer.outbox]
        return [*own, *dict.fromkeys(flow.shares for flow in own if flow.shares), self.shared]

    @property
    def is_serving(self) -> bool:
        return bool(self._peers)

    def serve(self, active: Sequence[Peer], silent: Sequence[Peer]) -> None:
        """A silent receiver may still hear, so a flow that can do without reports goes on."""
        self._active, self._receptions = active, {}
        flows = [(peer, peer.outbox.flow) for peer in (*active, *silent) if peer.outbox]
        self._peers = [peer for peer, flow in flows if flow.goes_on(peer in active)]
        self.coder.serve({peer.flow: peer.outbox for peer in active if peer.outbox})

    def drop(self, flow: int) -> None:
        self.coder.drop(flow)
        self.shared.drop(flow)

    def settle(self, verdicts: Verdicts) -> None:
        self._receptions = {}
        self.coder.settle(verdicts)
        is_far = any(peer.rtt.is_of_a_long_path for peer in self._active)
        self.shared.insures = is_far or self._out.takes_turns

    def fill(self, count: int, fills_window: bool, frame_rate: float, now: float) -> int:
        """Use up to so many slots, and say how many were used."""
        if self._out.channel.learner:
            self._choose_repair(now)
        repairing = [flow for flow in self.flows if flow.review(now)]
        bidders: list[Flow | Coder] = [*repairing, self.coder] if self._active else [*repairing]
        left, self.wants_reports = count, False
        while left and bidders:
            winner = min(bidders, key=self._bid) if repairing else self.coder
            run = min(left, _RUN) if len(bidders) > 1 else left
            if isinstance(winner, Coder):
                used = self._code(run, fills_window and run == left, frame_rate, now)
            else:
                used = self._repair(winner, run, False, now)
            if repairing and used:
                self._last_bid = self._bid(winner)
                self._served[winner] = self._last_bid + used / max(winner.receivers.bit_count(), 1)
            if used < run:
                bidders.remove(winner)
            left -= used
        self._load = self._load * exp(self._filled_at - now) + count - left
        self._filled_at, asked = now, left
        for flow in repairing if left else ():
            flow.has_ample_airtime = self._load < _AMPLE_BELOW * frame_rate
            left -= self._repair(flow, left, True, now)
        self._load += asked - left
        for flow in repairing:
            self.wants_reports, flow.wants_reports = self.wants_reports or flow.wants_reports, False
        return count - left

    def due(self) -> float:
        """When a flow next wants idle airtime."""
        return min(flow.due() for flow in self.flows)

    def _choose_repair(self, now: float) -> None:
        """A block that is made in a fade is lost whole. It helps only where another receiver's fade
        holds up the verdicts."""
        for peer in self._active:
            if peer.outbox and (latency := peer.outbox.flow.latency):
                others = (other.reported_at for other in self._active if other is not peer)
                peer.outbox.flow.trusts_feedback = min(others, default=now) > now - latency / 2

    def _bid(self, bidder: Flow | Coder) -> float:
        return max(self._served.get(bidder, -NEVER), self._last_bid - _RUN)

    def _code(self, count: int, fills_window: bool, frame_rate: float, now: float) -> int:
        planned, modes = self.coder.plan(count, frame_rate, now)
        if planned:
            self.wants_reports = True
            # When the sender is about to wait for feedback, the receivers must not wait to give it.
            stalling = fills_window and len(self._in_flight) + count < _SMALL_WINDOW
            urgent = stalling or (len(planned) < count and self._may_urge(now))
            self._out.send(self.coder.bodies(planned, urgent), now, planned, modes)
        return len(planned)

    def _may_urge(self, now: float) -> bool:
        """Live traffic runs dry after every packet, and cannot have an ACK from all for each."""
        if live := [peer for peer in self._active if peer.outbox and peer.outbox.flow.latency]:
            least = self._out.timers.first_repeat * len(live)
            if now < self._urged_at + max(live[0].rtt.smoothed / 4, least):
                return False
        self._urged_at = now
        return True

    def _repair(self, flow: Flow, count: int, idle: bool, now: float) -> int:
        listening, left = self._listening(), count
        for block, to_be_safe in flow.requests(listening, idle, now) if left else ():
            if (frames := min(block.wanted(listening, to_be_safe), left)) > 0:
                self._send_frames_of(block, frames, now)
                self.wants_reports |= flow.reports_at_once
                if not (left := left - frames):
                    break
        return count - left

    def _send_frames_of(self, block: Block, count: int, now: float) -> None:
        first, bodies = self._in_flight.next, []
        for number in range(first, first + count):
            bodies.append(block.frame(number))
            block.note_sent(number)
        extended = (1 << count) - 1 if bodies[0][0] != DATA_KIND else 0
        channel, modes = self._out.channel, list[int]()
        if channel.states:
            lacking = sum(1 << flow for flow, each in block.standings.items() if each.lacking)
            lacking &= sum(1 << peer.flow for peer in self._peers)
            modes = [channel.best_mode(self._out.queued + at, lacking) for at in range(count)]
        self._out.send(bodies, now, [None] * count, modes, extended)
        self._repairs[block.operation] += count
        if trace.is_on():
            trace.emit(trace.Scheduled(now, first, count, block.operation, max(modes, default=0)))

    def _listening(self) -> Listening:
        if not self._receptions:
            estimate = self._out.channel.estimate
            # A whole burst goes before any report, and caution would double the first.
            pattern = estimate.hopeful_pattern if self._out.takes_turns else estimate.pattern
            self._receptions = {
                # Spare frames would only crowd a slow path further.
                peer.flow: Reception(1.0) if peer.rtt.is_slow else Reception(*pattern(peer.flow))
                for peer in self._peers
            }
        return self._receptions
