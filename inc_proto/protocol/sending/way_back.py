"""The sender that a receiver runs towards its own sender, with no handshake of its own."""

from inc_proto.errors import IncProtoError, TransferError
from inc_proto.limits import MAX_MTU, MIN_MTU
from inc_proto.protocol.machine import NEVER, Outgoing
from inc_proto.protocol.sending.framing import Framer
from inc_proto.protocol.sending.machine import SenderMachine
from inc_proto.protocol.sending.membership import KEEP_ALIVE, Membership
from inc_proto.protocol.sending.outbox import Outbox
from inc_proto.protocol.sending.peer import Peer, State
from inc_proto.protocol.sending.rtt import RttEstimate
from inc_proto.protocol.sending.transmitter import Transmitter
from inc_proto.protocol.settings import WAY_BACK_START, SenderSettings
from inc_proto.wire.agreement import Terms
from inc_proto.wire.keys import Key

_FIRST_ROOM = 256  # Packets that the other end has room for, before it has said so.
_NAME = "the sender"
_HEADERS = 52  # About what a frame adds to a packet, with IP and UDP. Only the pace uses it.
# Our ACKs queue behind the broadcast, which makes a free way back look congested. So it may always
# send so many frames for each `ack_every` of the broadcast: at most a sixteenth of those, and half
# for a whole group. More would overrun a narrow uplink; fewer holds up a download's TCP ACKs.
_ASSURED_FRAMES = 2
_HOPEFUL_INTERVAL = 0.2  # Seconds between the first polls after an outage.
_BROADCAST_MEMORY = 0.25  # Seconds over which the broadcast's rate is taken.


class WayBackSender(SenderMachine):
    outbox: Outbox

    def __init__(self, forward: Terms, packet_size: int, local: bool, now: float) -> None:
        terms, frame_key = forward.way_back()
        settings = SenderSettings(
            (_NAME,),
            mtu=min(max(packet_size + _HEADERS, MIN_MTU), MAX_MTU),
            timeout=NEVER,  # The outer session notices a sender that has gone.
            local=local,
            first_counter=WAY_BACK_START,
            fixed_packet_size=packet_size,
        )
        out = Transmitter(settings, frame_key, b"", now)
        members = _Standing(settings, Key.public([_NAME]), b"", b"", out, now)
        (peer,) = members.peers
        peer.rtt = RttEstimate(terms.round_trip)
        self.outbox = peer.begin(terms, WAY_BACK_START, WAY_BACK_START, settings, now)
        self.outbox.acknowledge(WAY_BACK_START, _FIRST_ROOM)
        peer.socket_buffer = _FIRST_ROOM
        peer.repeat.stop()
        members.activate(peer, WAY_BACK_START, now)
        self._assemble(out, members, None, now)
        self._standing = members
        self._due = now
        self._assured_share = _ASSURED_FRAMES / forward.ack_every
        self._broadcast = 0, -NEVER  # A transmission number, and when it was the latest.

    def follow_broadcast(self, number: int, now: float) -> None:
        """Take the outer session's latest transmission number."""
        earlier, then = self._broadcast
        if now >= then + _BROADCAST_MEMORY:
            self._out.limits.least_rate = self._assured_share * (number - earlier) / (now - then)
            self._broadcast = number, now

    def ask_again(self, now: float) -> None:
        """An outage seems to have ended."""
        self._standing.ask_again(now)
        self._due = now

    def deadline(self) -> float:
        return self._due

    def receive_ack(self, frame: bytes, now: float) -> None:
        self._due = now
        self._feedback.take_ack(frame, now)
        if self.mtu_too_large:
            error = TransferError("the way back drops large datagrams; lower the sender's --mtu")
            self.abort(_NAME, error, now)

    def frames(self, now: float) -> list[bytes]:
        if now < self._due and not self.outbox.has_unsent:
            return []  # Most of the time it is idle, and the receiver is not.
        outgoing: Outgoing = self.poll(now)
        self._due = super().deadline()
        return outgoing[0][0] if outgoing else []


class _Standing(Membership):
    """One peer that needs no invitation and no farewell."""

    # The answer may be queued behind seconds of broadcast, on a radio that cannot hear meanwhile.
    longest_poll_interval, hello_intervals = 2.0, (1.0, 2.0)

    def ask_again(self, now: float) -> None:
        if self.peers[0].state is State.SILENT:
            self._hello.start(now, _HOPEFUL_INTERVAL, self.longest_poll_interval)

    def activate(self, peer: Peer, counted_from: int, now: float) -> None:
        super().activate(peer, counted_from, now)
        self._roll_call.stop()

    def finish(self, peer: Peer, error: IncProtoError | None, now: float) -> None:
        super().finish(peer, error, now)
        peer.answer_farewell(True, now)

    @property
    def keep_alive(self) -> float:
        """Only a writer that waits for news needs polls, in case the news was lost."""
        outbox = self.peers[0].outbox
        waiting = outbox and self.peers[0].state is State.ACTIVE and outbox.awaits_receiver
        return KEEP_ALIVE / 4 + self.peers[0].rtt.smoothed if waiting else NEVER

    def _invitation(self, number: int, states: tuple[State, ...] = ()) -> bytes:
        return Framer.poll(number)
