"""The sender's record of one receiver: its handshake, its stream, and whether it still answers."""

import hmac
from enum import Enum

from inc_proto.coding.packets import nearest
from inc_proto.errors import IncProtoError, PeerRestartedError, ProtocolError
from inc_proto.limits import LONG_PATH, MAX_WINDOW
from inc_proto.protocol.machine import NEVER, Backoff
from inc_proto.protocol.sending.congestion import CongestionControl
from inc_proto.protocol.sending.in_flight import Verdicts
from inc_proto.protocol.sending.outbox import Outbox
from inc_proto.protocol.sending.rtt import RttEstimate
from inc_proto.protocol.settings import SenderSettings
from inc_proto.protocol.statistics import FlowStatistics
from inc_proto.wire.agreement import BUSY, Terms, confirm, is_marked, next_entropy
from inc_proto.wire.extension import Feature
from inc_proto.wire.frames import Fields, parse
from inc_proto.wire.keys import FlowKeys, Key, flow_keys, join_keys
from inc_proto.wire.reports import Report, parse_report
from inc_proto.wire.sealing import AckSeal, verify_join

_CLOSE_TRIES = 12  # At 50% loss, one receiver in 4000 misses them all and leaves by its timer.
_LONGEST_WELCOME_BACKOFF = 0.1  # Seconds.
_RECENT_PACKETS = 8192  # Over all streams. A tail that spans more is left to feedback.
# Sent before the first ACK, on a long path: enough for a request, and cheap if the WELCOME is lost.
_EARLY_PACKETS, _WELCOMES_AHEAD = 4, 4
_FAREWELLS = 4  # Series of tries, so that no receiver can keep the sender from ending.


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
    def __init__(
        self,
        flow: int,
        name: str,
        key: Key,
        session: bytes,
        entropy: bytes,
        number: int,
        now: float,
    ) -> None:
        self.flow, self.name = flow, name
        self.state = State.ABSENT
        self.error: IncProtoError | None = None
        self.outbox: Outbox | None = None
        self.join_keys = join_keys(key, name, session)
        self.nonce = self.extension = b""  # For its WELCOME.
        self.terms = Terms(FlowKeys(b"", b""))
        self.epoch = number  # Where its stream's numbers begin ...
        self.first_heard = number  # ... and the WELCOME that reached it.
        self.highest = number - 1  # The latest transmission that it is known to have heard.
        self.progress_at = now
        self.socket_buffer = self.disorder = 0
        self.counted_from = self._passed = self._heard = 0  # For its loss while it is active.
        self.rtt = RttEstimate()
        self.congestion = CongestionControl(self.rtt, now)
        self.repeat = Backoff()  # For its WELCOME, and later for its CLOSE.
        self.closes_left = 0
        self.has_been_active = self.starts_early = False
        self._welcomes_ahead = 0
        self._farewells_left = _FAREWELLS
        self._key, self._session = key, session
        self._entropy = hmac.digest(entropy, name.encode(), "sha256")
        self._ack_seal: AckSeal | None = None
        self._last_ack = 0
        self.busy_at = -NEVER  # When it last said that it serves another sender.
        self.has_twin = False  # Another host answers to its name and key.
        self._answered = 0  # The HELLO that its stream began with ...
        self._rival: float = NEVER  # ... and one, no earlier, that drew a JOIN of another nonce.

    def negotiate(self, join: Fields, epoch: int, usable: Feature, ack_every: int) -> Terms:
        """The terms for the stream that this JOIN begins."""
        key, name, session = self._key, self.name, self._session
        if join.extension and is_marked(session):
            terms, self.extension = confirm(
                key, name, session, join, self._entropy,
                usable=usable, ack_every=ack_every, round_trip=min(self.rtt.smoothed, 60.0),
            )  # fmt: skip
            self._entropy = next_entropy(self._entropy)
        else:
            terms, self.extension = Terms(flow_keys(key, name, session, join.nonce, epoch)), b""
        self.nonce, self.socket_buffer = join.nonce, join.buffer
        self._answered, self._rival, self.has_twin, self.busy_at = join.hello, NEVER, False, -NEVER
        return terms

    def begin(
        self, terms: Terms, epoch: int, first_sequence: int, settings: SenderSettings, now: float
    ) -> Outbox:
        """Begin a new stream under new keys, in place of any earlier one."""
        if self.outbox:
            self.outbox.discard(PeerRestartedError(f"{self.name} restarted"))
        self.terms = terms
        self.outbox = Outbox(self.flow, terms, settings.packet_size, first_sequence)
        self.starts_early = bool(terms.features) and self.rtt.least >= LONG_PATH
        self._welcomes_ahead = _WELCOMES_AHEAD * self.starts_early
        if self.starts_early:
            self.outbox.acknowledge(first_sequence, _EARLY_PACKETS)
        if Feature.REPAIR in terms.features and self.rtt.least >= LONG_PATH:
            self.outbox.recent_limit = max(_RECENT_PACKETS // len(settings.names), MAX_WINDOW)
        self._ack_seal, self._last_ack = AckSeal(terms.keys.ack), epoch - 1
        self.epoch, self.first_heard, self.highest = epoch, epoch, epoch - 1
        self.state, self.progress_at, self.closes_left = State.WELCOMED, now, 0
        self.repeat.start(now, self.repeat_interval, _LONGEST_WELCOME_BACKOFF)
        return self.outbox

    def note_welcome(self, now: float) -> None:
        """Time the next one. Those that early data will follow go in a row."""
        self._welcomes_ahead -= 1
        if self._welcomes_ahead <= 0:
            self.repeat.fire(now)

    def invite(self, number: int, now: float) -> None:
        """Wait for it anew. Until it joins, an ACK shows that it missed the last stream's CLOSE."""
        self.state, self.error, self.outbox = State.ABSENT, None, None
        self.highest, self.progress_at, self._farewells_left = number - 1, now, _FAREWELLS

    @property
    def repeat_interval(self) -> float:
        """Short of a round trip on long paths, where a small frame is cheaper than a wait."""
        smoothed = self.rtt.smoothed
        return min(2 * smoothed + 0.003, 0.03 + smoothed / 8)

    def open_join(self, frame: bytes, next_number: int, now: float) -> Fields | None:
        """The JOIN's fields, if it begins a new stream."""
        if not verify_join(self.join_keys.join, frame):
            raise ProtocolError("a JOIN is not authentic")
        _, join = parse(frame)
        if join.extension == BUSY:
            self.busy_at = now
            return None
        # One host may change its nonce between two HELLOs, but not answer one twice, nor both
        # join and go on acknowledging. `open_ack` looks for that.
        is_rival = join.hello == self._answered or (
            self.state is State.ACTIVE and join.hello > self.first_heard
        )
        if is_rival and join.nonce != self.nonce:
            self._rival = min(self._rival, join.hello)
        # Only a receiver that restarted answers a HELLO later than all it acknowledged.
        is_fresh = self.highest < join.hello < next_number and join.nonce != self.nonce
        return join if is_fresh and self.state in INVITED else None

    def open_ack(self, frame: bytes) -> Report | None:
        """The report, or None if a newer one has overtaken it."""
        if self._ack_seal is None:
            raise ProtocolError("an ACK from a receiver that has not joined")
        counter, plaintext = self._ack_seal.decrypt(frame, self._last_ack)
        report = parse_report(
            plaintext, Feature.PARCELS in self.terms.features, Feature.STATUS in self.terms.features
        )
        if counter <= self._last_ack:
            return None
        self._last_ack = counter
        self.has_twin |= nearest(report.highest, self.highest, 32) >= self._rival
        return report

    def finish(self, error: IncProtoError | None, now: float) -> None:
        """Settle the outcome, and start telling the receiver that it may go."""
        self.state, self.error = State.FAILED if error else State.DONE, error
        self.answer_farewell(True, now)
        if self.outbox:
            if error:
                self.outbox.discard(error)
            self.outbox.confirmed = error is None
            self.answer_farewell(False, now)

    def answer_farewell(self, closed: bool, now: float) -> None:
        """Repeat CLOSE for as long as the receiver shows that it has not heard one."""
        if closed:
            self.closes_left, self.repeat.due = 0, NEVER
        elif not self.closes_left and self._farewells_left:
            self._farewells_left -= 1
            self.closes_left, self.repeat.due = _CLOSE_TRIES, now

    def unseen(self, verdicts: Verdicts) -> int:
        """The frames that it reports as missing though they need not have been lost."""
        if not self.terms.features:
            return verdicts.extended  # It does not know their kind.
        before_it_joined = min(max(self.first_heard - verdicts.first, 0), len(verdicts.sent))
        return (1 << before_it_joined) - 1

    def count_loss(self, verdicts: Verdicts) -> None:
        earlier, unseen = max(self.counted_from - verdicts.first, 0), self.unseen(verdicts)
        self._passed += max(len(verdicts.sent) - earlier, 0) - (unseen >> earlier).bit_count()
        self._heard += ((verdicts.heard[self.flow] & ~unseen) >> earlier).bit_count()

    def statistics(self, shared_packets: int) -> FlowStatistics:
        own = self.outbox.decoded - self.outbox.first_sequence if self.outbox else 0
        return FlowStatistics(
            state=self.state.value,
            packets=own + shared_packets,
            loss=1 - self._heard / self._passed if self._heard else 0.0,
            round_trip=self.rtt.smoothed if self.rtt.measured else None,
        )
