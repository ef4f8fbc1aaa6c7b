"""What the soak's applications send and check: bytes, datagrams, parcels, and answers."""

from dataclasses import dataclass, field

from inc_proto.protocol.sending.flows.flow_queues import QueueRules
from inc_proto.wire.extension import Feature
from inc_proto.wire.frames import Outcome

LANES = 3


@dataclass
class Job:
    """One direction's content. As datagrams, each piece begins with its index."""

    pieces: list
    as_datagrams: bool
    latency: float | None
    fair: bool

    @classmethod
    def random(cls, random, data):
        pieces, at = [], 0
        while at < len(data):
            size = random.choice([0, 20, 500, 1316, 1316, 1500, 9000])
            pieces.append(len(pieces).to_bytes(2) + data[at : at + size])
            at += size
        latency = random.choice([None, 0.05, 1.0])
        return cls(pieces, random.random() < 0.5, latency, latency and random.random() < 0.5)

    def write(self, outbox, now, prefix=b""):
        if self.as_datagrams:
            queue = outbox.carry_datagrams(QueueRules(self.latency, self.fair))
            for index, piece in enumerate(self.pieces):
                queue.send(piece, now, index % LANES)
        else:
            outbox.write(prefix + b"".join(self.pieces))
        outbox.finish()


@dataclass
class Reading:
    job: Job
    inbox: object
    prefix_size: int = 0
    got: bytearray = field(default_factory=bytearray)
    latest: dict = field(default_factory=dict)
    count: int = 0

    def is_complete(self):
        """Read what has come. Raises AssertionError at a wrong byte, or an end that is early."""
        job, inbox = self.job, self.inbox
        for datagram in inbox.datagrams.read() if inbox.datagrams else ():
            index = int.from_bytes(datagram[:2])
            assert datagram == job.pieces[index], "a wrong datagram"
            assert index > self.latest.get(index % LANES, -1), "a datagram out of order, or twice"
            self.latest[index % LANES], self.count = index, self.count + 1
        while pieces := inbox.read():
            self.got += b"".join(pieces)
        if inbox.ended and job.as_datagrams:
            counts = inbox.datagrams.counts
            assert self.count + counts.late + counts.dropped == len(job.pieces), "a wrong count"
            assert job.latency or self.count == len(job.pieces), "a datagram was given up"
        elif inbox.ended:
            assert self.got[self.prefix_size :] == b"".join(job.pieces), "a wrong byte"
        return inbox.ended


class Traffic:
    """Takes over the applications of the extended streams of a virtual network."""

    def __init__(self, network, random):
        self.network = network
        self.shared = random.randbytes(random.choice([1, 3000, 40_000]))
        self.jobs, self.answers, self.sharing = {}, {}, set()
        for name, data in network.data.items():
            self.jobs[name] = Job.random(random, data)
            if random.random() < 0.4:
                self.answers[name] = Job.random(random, data[: random.choice([0, 3000, 20_000])])
            if not self.jobs[name].as_datagrams and random.random() < 0.6:
                self.sharing.add(name)
        self._outboxes, self._answers_read, self._readings, self._ways_back = {}, {}, {}, {}
        self._plain_read = network.at_receiver
        network.at_sender, network.at_receiver = self._at_sender, self._at_receiver

    def _at_sender(self):
        sender, now = self.network.sender, self.network.now
        new = [
            peer
            for peer in sender.peers.values()
            if peer.outbox
            and not peer.outbox.error
            and peer.outbox is not self._outboxes.get(peer.name)
        ]
        takers = [p for p in new if p.name in self.sharing and Feature.PARCELS in p.outbox.features]
        ticket = sender.shared.next_id.to_bytes(4)
        if takers:
            sender.shared.add(self.shared, [peer.flow for peer in takers])
        for peer in new:
            name, outbox = peer.name, peer.outbox
            self._outboxes[name] = outbox
            self._answers_read.pop(name, None)
            if not outbox.features:
                outbox.write(self.network.data[name])
                outbox.finish()
                continue
            self.jobs[name].write(outbox, now, ticket * (peer in takers))
            if name in self.answers:
                self._answers_read[name] = Reading(self.answers[name], sender.reverse(outbox, now))
        for name, reading in self._answers_read.items():
            if reading.is_complete():
                reading.inbox.confirm()
            assert reading.inbox.ended or not self._outboxes[name].confirmed, "an answer was lost"

    def _at_receiver(self, name):
        network, receiver = self.network, self.network.receivers[name]
        inbox = receiver.inbox
        if not inbox or not inbox.features:
            self._plain_read(name)
            return
        if name in network.paused or inbox.outcome is not Outcome.OPEN or inbox.error:
            return
        if name not in self._readings or self._readings[name].inbox is not inbox:
            self._readings[name] = Reading(self.jobs[name], inbox, 4 * (name in self.sharing))
            network.received[name] = bytearray()
            if name in self.answers:
                self._ways_back[name] = receiver.reverse(receiver.latest, network.now)
                self.answers[name].write(self._ways_back[name], network.now)
        reading, back = self._readings[name], self._ways_back.get(name)
        if not reading.is_complete() or (back and not back.confirmed):
            return
        if name in self.sharing:
            if not inbox.parcels.is_whole(parcel := int.from_bytes(reading.got[:4])):
                return
            assert inbox.parcels.collect(parcel).startswith(self.shared), "a wrong shared byte"
        network.received[name] = bytearray(network.data[name])
        inbox.confirm()
