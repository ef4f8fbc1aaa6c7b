"""Drive the state machines on virtual time, with no sockets: the same seed gives the same run."""

from collections.abc import Callable
from functools import partial
from random import Random

from inc_proto.channel.model import Channel
from inc_proto.errors import ProtocolError
from inc_proto.limits import DEFAULT_MTU, ETHERNET_HEADER, IPV4_HEADERS
from inc_proto.link.machine import LinkMachine, LinkSettings
from inc_proto.media.announcing import AnnouncingLink
from inc_proto.protocol.machine import NEVER, Batch, Machine
from inc_proto.protocol.medium import Medium, deliver
from inc_proto.protocol.receiver import ReceiverMachine
from inc_proto.protocol.receiving.inbox import Inbox
from inc_proto.protocol.sender import SenderMachine
from inc_proto.protocol.sending.flows.outbox import Outbox
from inc_proto.protocol.sending.peer import INVITED, State
from inc_proto.protocol.settings import SenderSettings
from inc_proto.wire.frames import Outcome
from inc_proto.wire.keys import Key

SENDER, LINK = ("host", "sender"), ("host", "link")  # No receiver's name equals these.
_HOP = 1e-5  # Seconds that each step takes, so that an exchange cannot go on in no time.

# Given a datagram, its source and its destination, it returns what arrives in its place.
Meddler = Callable[[bytes, object, object], list[bytes]]


class VirtualMedium(Medium):
    """Like UDP with this MTU. On a `local` one, as on loopback, there is no pace to find."""

    def __init__(
        self, mtu: int = DEFAULT_MTU, local: bool = True, carry: Callable[[Batch], object] = id
    ) -> None:
        overhead = IPV4_HEADERS + ETHERNET_HEADER
        super().__init__(frame_size=mtu - IPV4_HEADERS, overhead=overhead, congestible=not local)
        self._carry = carry

    def send(self, batches: list[Batch], now: float) -> None:
        for batch in batches:
            self._carry(batch)


class VirtualNetwork:
    """A sender, a link and receivers. Each receiver is sent its bytes anew after any restart."""

    def __init__(
        self,
        data: dict[str, bytes],
        channel: Channel,
        settings: SenderSettings,
        link_settings: LinkSettings,
        key: Key | None = None,
        *,
        mtu: int = DEFAULT_MTU,
        local: bool = True,
    ) -> None:
        self.now = 0.0
        self.data = data
        self.key = key or Key.public(data)
        self.meddler: Meddler | None = None
        # The applications, called before each step. Replace them to send something else.
        self.at_sender: Callable[[], None] = self._write
        self.at_receiver: Callable[[str], None] = self._read
        self.paused: set[str] = set()  # Receivers whose applications are not reading.
        self.received = {name: bytearray() for name in data}
        self.confirmed_at: dict[str, float] = {}
        self.machines: dict[object, Machine] = {}
        self.receivers: dict[str, ReceiverMachine] = {}
        self.media: dict[object, Medium] = {}
        self._settings, self._mtu, self._local = settings, mtu, local
        self._random = Random(link_settings.seed)
        self._outboxes: dict[str, Outbox] = {}
        self._inboxes: dict[str, Inbox] = {}
        self._deadlines: dict[object, float] = {}
        self.link = LinkMachine(
            {name: name for name in data}, channel, link_settings, self.attach(LINK)
        )
        self.machines[LINK] = self.link
        self.start_sender()
        for name in data:
            self.start_receiver(name)

    def attach(self, station: object) -> Medium:
        """A new medium for the machine at this address."""
        medium: Medium = VirtualMedium(self._mtu, self._local, partial(self._carry, station))
        if station == SENDER and self._local:
            medium = AnnouncingLink(medium, LINK)
        self.media[station] = medium
        return medium

    def start_sender(self) -> None:
        session = self._random.randbytes(16)
        entropy = Random(session).randbytes(32)
        medium = self.attach(SENDER)
        self.sender = SenderMachine(self._settings, medium, self.key, session, self.now, entropy)
        self.machines[SENDER] = self.sender
        self._start_by = NEVER

    def start_receiver(self, name: str, socket_buffer: int = 0xFFFF, extended: bool = True) -> None:
        medium = self.attach(name)
        medium.capabilities.buffer = socket_buffer
        self.machines[name] = self.receivers[name] = ReceiverMachine(
            name,
            medium,
            self.key,
            self._random.randbytes(32),
            timeout=self._settings.timeout,
            extended=extended,
        )

    def stop(self, address: object) -> None:
        """Kill a machine without a word."""
        self.machines.pop(address, None)

    def inject(self, datagrams: list[bytes], source: object, destination: object) -> None:
        machine = self.machines.get(destination)
        if machine and deliver(self.media[destination], machine, datagrams, source, self.now):
            self._deadlines[destination] = self.now

    def run(self, seconds: float = 600.0, until: Callable[[], bool] | None = None) -> bool:
        """Run until the condition holds (by default, the sender is finished), or time is up."""
        end = self.now + seconds
        self._deadlines = dict.fromkeys(self.machines, self.now)
        while not (until() if until else self.sender.finished):
            due = min((self._deadlines.get(at, self.now) for at in self.machines), default=NEVER)
            if due > end:
                self.now = end
                return False
            self.now = max(self.now + _HOP, due)
            for address in list(self.machines):
                if self._deadlines.get(address, self.now) <= self.now:
                    self._step(address)
        return True

    def _step(self, address: object) -> None:
        machine = self.machines[address]
        if isinstance(address, str):
            self.at_receiver(address)
        elif address == SENDER:
            self.at_sender()
        medium = self.media[address]
        self._deadlines[address] = NEVER
        medium.send(machine.poll(self.now), self.now)
        due = min(machine.deadline(), medium.deadline())
        self._deadlines[address] = min(self._deadlines[address], due)

    def _carry(self, source: object, batch: Batch) -> None:
        frames, destination = batch.frames, batch.to or LINK
        if meddler := self.meddler:
            frames = [new for old in frames for new in meddler(old, source, destination)]
        self.inject(frames, source, destination)

    def _write(self) -> None:
        states = {peer.state for peer in self.sender.peers.values()}
        if State.ACTIVE in states:  # Start together if possible, as `send_files` does.
            self._start_by = min(
                self._start_by, self.now + self.sender.session.out.timers.head_start
            )
        if not states.isdisjoint(INVITED) and self.now < self._start_by:
            return
        for name, peer in self.sender.peers.items():
            outbox = peer.outbox
            if outbox and outbox is not self._outboxes.get(name):
                self._outboxes[name] = outbox
                outbox.write(self.data[name])
                outbox.finish()
            if outbox and outbox.confirmed:
                self.confirmed_at.setdefault(name, self.now)

    def _read(self, name: str) -> None:
        inbox = self.receivers[name].inbox
        if inbox is None or name in self.paused or inbox.outcome is not Outcome.OPEN:
            return
        if inbox is not self._inboxes.get(name):
            self._inboxes[name], self.received[name] = inbox, bytearray()
        try:
            while pieces := inbox.read():
                self.received[name] += b"".join(pieces)
        except ProtocolError:
            return  # The inbox has failed, and tells the sender.
        if inbox.ended:
            inbox.confirm()
