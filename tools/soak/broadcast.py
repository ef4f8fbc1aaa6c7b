"""Feeds for many and one-way broadcasts, in virtual time: python -m tools.soak --broadcast."""

import struct
import tempfile
from random import Random

from inc_proto import Key, Medium
from inc_proto.channel.files import load_channel
from inc_proto.link.machine import LinkSettings
from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.one_way.broadcaster import Broadcaster
from inc_proto.protocol.one_way.feed_broadcaster import FeedBroadcaster
from inc_proto.protocol.one_way.listener import Listener
from inc_proto.protocol.one_way.provision import Provision, interleave
from inc_proto.protocol.sending.flows.feed import FeedFlow
from inc_proto.protocol.settings import SenderSettings
from inc_proto.sim.virtual_network import VirtualNetwork
from inc_proto.transfer.receiving.one_way.spool import Spool
from inc_proto.wire.broadcast import Flag, SigningKeys
from inc_proto.wire.extension import FEED_OVERHEAD
from tools.soak import faults

_STAMP = struct.Struct(">dI")


class Show:
    """A feed of numbered datagrams, and the delay of each at each viewer. Reading checks them."""

    def __init__(self, net, latency, viewers=None, size=1316):
        self.net, self.size, self.count = net, size, 0
        packet_size = net.sender.settings.frame_size - FEED_OVERHEAD
        self.feed = FeedFlow(SigningKeys(bytes(32)), packet_size, latency)
        self.delays = {name: {} for name in net.receivers}
        net.at_receiver = self._read
        for name in viewers or net.receivers:
            self.admit(name)

    def admit(self, name):
        self.net.sender.peers[name].outbox.view(self.feed, self.net.now)

    def play(self, seconds, per_second=190):
        for _ in range(round(seconds * per_second)):
            self.feed.packets.send(self._datagram(self.net.now, self.count), self.net.now)
            self.count += 1
            self.net.run(1 / per_second, until=lambda: False)
        return self

    def share(self, name, within):
        self.net.run(0.3, until=lambda: False)
        return sum(delay <= within for delay in self.delays[name].values()) / self.count

    def _datagram(self, time, number):
        return _STAMP.pack(time, number) + Random(number).randbytes(self.size - _STAMP.size)

    def _read(self, name):
        inbox, delays = self.net.receivers[name].inbox, self.delays[name]
        if inbox and inbox.datagrams and name not in self.net.paused:
            while datagrams := inbox.datagrams.read():
                for datagram in datagrams:
                    sent_at, number = _STAMP.unpack_from(datagram)
                    assert datagram == self._datagram(sent_at, number), f"{name} got a wrong one"
                    assert number > next(reversed(delays), -1), f"{name} got one twice, or late"
                    delays[number] = self.net.now - sent_at
            if inbox.ended:
                inbox.confirm()


def _viewers(random, seed):
    """With no latency, a viewer that never restarts gets every datagram. All reach the end."""
    names = tuple(f"rx{number}" for number in range(random.choice([2, 3, 5])))
    losses = ",".join(str(random.choice([0, 0.1, 0.3, 0.6])) for _ in names)
    link = LinkSettings(
        seed=seed,
        rate=random.choice([None, 5e6]),
        delay=random.choice([0, 0.001, 0.1]),
        jitter=random.choice([0, 0, 0.02]),
        duplication=random.choice([0, 0.2]),
        corruption=random.choice([0, 0.1]),
        ack_loss=random.choice([0, 0.3]),
    )
    settings = SenderSettings(names, first_counter=2**32 - random.randrange(200))
    channel, local = load_channel(f"loss:{losses}", len(names)), random.random() < 0.5
    net = VirtualNetwork(dict.fromkeys(names, b""), channel, settings, link, mtu=576, local=local)
    net.at_sender, net.at_receiver, peers = lambda: None, lambda name: None, net.sender.peers
    assert net.run(until=lambda: all(peer.outbox for peer in peers.values()))
    latency, restarted = random.choice([None, 0.05, 0.5]), set()
    show = Show(net, latency, size=random.choice([12, 400, 1316]))

    def admit_newcomers():
        for name, peer in peers.items():
            if peer.outbox and peer.outbox.is_open and not peer.outbox.in_use:
                show.admit(name)
            if is_ending and peer.outbox and peer.outbox.is_open:
                peer.outbox.finish()

    net.at_sender, is_ending = admit_newcomers, False
    for _ in range(4):
        name = random.choice(names)
        fault = random.choice(["calm", "deaf", "mute", "pause", "restart"])
        if fault == "restart":
            net.start_receiver(name)
            restarted.add(name)
        elif fault != "calm":
            faults.begin(net, fault, name, gone=set())
        show.play(random.choice([0.05, 1]), per_second=60)
        faults.end(net)
    is_ending = True
    assert net.run(), "the sender hangs"
    for name, peer in peers.items():
        assert peer.state.value == "done", f"needless failure: {peer.error}"
        if not latency and name not in restarted:
            assert len(show.delays[name]) == show.count, f"{name} lost a datagram"


def _carry(sender, listener, now, loss, random):
    frames = [frame for batch in sender.poll(now) for frame in batch.frames]
    frames = [frame for frame in frames if random.random() >= loss] * random.choice([1, 2])
    listener.receive(random.sample(frames, len(frames)), None, now)


def _listener(random):
    """Within the loss provided for, every block comes. Beyond it, none is wrong; and it ends."""
    loss, provided = random.choice([(0, 0), (0.1, 0.1), (0.4, 0.4), (0.5, 0.1)])
    medium, key = Medium(frame_size=random.choice([157, 200, 1472])), Key.generate(["a", "b"])
    settings = SenderSettings(("a", "b"), rate=random.choice([1e4, 2e7]))
    sender = Broadcaster(settings, medium, key, random.randbytes(32), 0, epoch=1e9, loss=provided)
    listener, now = Listener("b", medium, key, 60), 0.0
    blocks = [random.randbytes(random.choice([1, 3000, 40_000])) for _ in range(3)]
    parcels = [sender.parcel(*sender.seal(block)) for block in blocks]
    provision = Provision(provided, len(blocks), sender.out.frame_time)
    counts = provision.frames([parcel.size for parcel in parcels], is_all=False)
    sender.schedule += interleave(list(zip(parcels, counts, strict=True)))
    listener.tune(False, now)
    while not sender.finished:
        if not sender.schedule:
            sender.end()
        now = max(sender.deadline(), now + 1e-5)
        assert now < 1e5, "the sender hangs"
        _carry(sender, listener, now, loss, random)
    assert not listener.poll(now + 60)
    solved = {}
    if heard := listener.current:
        assert heard.is_over, "the listener hangs"
        with tempfile.TemporaryDirectory() as folder:
            spool = Spool(folder, heard.keys, heard.beacon.packet_size, keeps=False)
            spool.add(heard.frames)
            solved = {block: spool.solve(block) for block in list(spool.ready)}
    for index, block in enumerate(blocks):
        assert solved.get(index) in (block, None), "a wrong block"
        assert solved.get(index) or loss > provided, "a block is missing"


def _feed_listener(random):
    """Datagrams come in order, once and unchanged; all of them if nothing is lost. It ends."""
    loss, provided = random.choice([(0, 0), (0.1, 0.1), (0.4, 0.4), (0.5, 0.1)])
    medium, key = Medium(frame_size=random.choice([200, 1472])), Key.generate(["a", "b"])
    settings, entropy = SenderSettings(("a", "b"), rate=2e7), random.randbytes(32)
    sender = FeedBroadcaster(
        settings, medium, key, entropy, 0, epoch=1e9, loss=provided, flags=Flag.FEED
    )
    listener, now, heard = Listener("b", medium, key, 60), 0.0, []
    sent = [bytes([n]) + random.randbytes(random.choice([0, 400, 1316])) for n in range(30)]
    unsent, gap, due = sent[::-1], random.choice([0, 0.003, 0.1]), 1.0
    sender.begin(random.choice([None, 2.0]), now)
    listener.tune(True, now)
    while not sender.finished:
        now = max(min(sender.deadline(), due), now + 1e-5)
        assert now < 100, "the sender hangs"
        if unsent and now >= due:
            sender.feed.packets.send(unsent.pop(), now)
            due = now + gap if unsent else NEVER
            if not unsent:
                sender.feed.end()
        elif not unsent and sender.has_sent_all:
            sender.end()
        _carry(sender, listener, now, loss, random)
        assert not listener.poll(now)
        while listener.current and (datagrams := listener.current.feed.read()):
            heard += datagrams
    assert not listener.poll(now + 60)
    if listener.current:
        assert listener.current.is_over, "the listener hangs"
        while datagrams := listener.current.feed.read():
            heard += datagrams
    assert heard == [each for each in sent if each in heard], "a wrong, doubled or late datagram"
    assert loss or heard == sent, "a datagram is missing"


def run_schedule(seed):
    random = Random(seed)
    _viewers(random, seed)
    _listener(random)
    _feed_listener(random)
