"""The sender's record of one receiver: its stream, what it has heard, and whether it answers."""

from enum import Enum

from inc_proto.errors import IncProtoError, PeerRestartedError, ProtocolError
from inc_proto.protocol.dialects import VERSION_1, dialect_of
from inc_proto.protocol.medium import Learner
from inc_proto.protocol.sending.feedback.in_flight import Verdicts
from inc_proto.protocol.sending.feedback.rtt import RttEstimate
from inc_proto.protocol.sending.flows.outbox import Outbox
from inc_proto.protocol.statistics import FlowStatistics
from inc_proto.wire.extension import NO_FEATURES, Feature
from inc_proto.wire.reports import Report, parse_report
from inc_proto.wire.sealing import AckSeal


class State(Enum):
    ABSENT = "absent"  # Invited; no JOIN yet.
    WELCOMED = "welcomed"  # Joined; no ACK yet.
    ACTIVE = "active"
    SILENT = "silent"  # Neither served nor waited for, and invited again in case it restarted.
    DONE = "done"
    FAILED = "failed"


INVITED = (State.ABSENT, State.WELCOMED, State.SILENT)
FINISHED = (State.DONE, State.FAILED)


class Peer:
    """Others read its fields. Only its own methods change them."""

    def __init__(self, flow: int, name: str, number: int, now: float) -> None:
        self.flow, self.name = flow, name
        self.state = State.ABSENT
        self.error: IncProtoError | None = None
        self.outbox: Outbox | None = None
        self.dialect = VERSION_1
        self.rtt = RttEstimate()
        self.epoch = number  # Where its stream's numbers begin.
        self.listening_from = number  # What it missed before this says nothing of its channel.
        self.highest = number - 1  # The latest transmission that it is known to have heard.
        self.progress_at = self.reported_at = now
        self.buffer = self.reordering = 0  # In frames.
        self.has_been_active = False
        self.unanswered_turns = self.passed_over = 0
        self._features = NO_FEATURES
        self._ack_seal: AckSeal | None = None
        self._last_ack = self._passed = self._heard = 0

    def invite(self, number: int, now: float) -> None:
        """Wait for it anew. Until it joins, an ACK shows that it missed the last stream's CLOSE."""
        self.state, self.error, self.outbox = State.ABSENT, None, None
        self.highest, self.progress_at, self.unanswered_turns = number - 1, now, 0

    def begin(self, outbox: Outbox, epoch: int, buffer: int, now: float) -> None:
        """Begin a new stream under new keys, in place of any earlier one."""
        if self.outbox:
            self.outbox.settle(PeerRestartedError(f"{self.name} restarted"))
        self.outbox, self.buffer = outbox, buffer
        self._features, self.dialect = outbox.features, dialect_of(outbox.terms)
        self._ack_seal, self._last_ack = AckSeal(outbox.terms.keys.ack), epoch - 1
        self.epoch, self.listening_from, self.highest = epoch, epoch, epoch - 1
        self.state, self.progress_at, self.unanswered_turns = State.WELCOMED, now, 0

    def expect_acks_from(self, counter: int) -> None:
        self._last_ack = counter - 1

    def activate(self) -> None:
        self.state, self.has_been_active = State.ACTIVE, True

    def silence(self) -> None:
        self.state = State.SILENT

    def finish(self, error: IncProtoError | None) -> None:
        self.state, self.error = State.FAILED if error else State.DONE, error
        if self.outbox:
            self.outbox.settle(error)

    def wait_from(self, now: float) -> None:
        self.progress_at = now

    def note_asked(self) -> None:
        self.unanswered_turns, self.passed_over = self.unanswered_turns + 1, 0

    def pass_over(self, number: int) -> None:
        """It is not asked about the frames below this."""
        self.listening_from, self.passed_over = number, self.passed_over + 1

    def open_ack(self, frame: bytes) -> Report | None:
        """The report, or None if a newer one has overtaken it."""
        if self._ack_seal is None:
            raise ProtocolError("an ACK from a receiver that has not joined")
        counter, plaintext = self._ack_seal.decrypt(frame, self._last_ack)
        features = self._features
        report = parse_report(plaintext, Feature.PARCELS in features, Feature.STATUS in features)
        if counter <= self._last_ack:
            return None
        self._last_ack, self.reordering, self.unanswered_turns = counter, report.disorder, 0
        return report

    def note_heard(self, highest: int, now: float) -> None:
        if self.highest < self.epoch or self.state is not State.ACTIVE:
            self.listening_from = highest + 1
        self.highest, self.progress_at, self.reported_at = highest, now, now

    def count_loss(self, verdicts: Verdicts) -> int:
        """Gives the frames that it reports as missing though they need not have been lost."""
        count = len(verdicts.sent)
        unseen = (1 << min(max(self.listening_from - verdicts.first, 0), count)) - 1
        if not self.dialect.extended:
            unseen |= verdicts.extended
        if self.state is State.ACTIVE:
            self._passed += count - unseen.bit_count()
            self._heard += (verdicts.heard[self.flow] & ~unseen).bit_count()
        return unseen

    def statistics(self, shared_packets: int, learner: Learner | None) -> FlowStatistics:
        own = self.outbox.delivered if self.outbox else 0
        signal, rate = learner.figures(self.flow) if learner else (None, None)
        return FlowStatistics(
            state=self.state.value,
            packets=own + shared_packets,
            loss=1 - self._heard / self._passed if self._heard else 0.0,
            round_trip=self.rtt.smoothed if self.rtt.measured else None,
            signal=signal,
            rate=rate,
        )
