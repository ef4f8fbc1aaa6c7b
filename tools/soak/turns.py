"""Transfers in turns on a half-duplex radio, in virtual time: python -m tools.soak --turns.

Turns are lost, stations come late and restart, and some keep a duty cycle.
"""

from bisect import bisect_right
from collections import defaultdict
from functools import partial
from random import Random

from inc_proto.channel.files import load_channel
from inc_proto.errors import PeerTimeoutError
from inc_proto.link.machine import LinkSettings
from inc_proto.media.kiss.ax25 import Ax25
from inc_proto.media.turns.answering import Answering
from inc_proto.media.turns.duty_cycle import HOUR
from inc_proto.media.turns.leading import Leading, TurnSettings
from inc_proto.protocol.settings import SenderSettings
from inc_proto.sim.virtual_network import LINK, SENDER, VirtualMedium, VirtualNetwork
from inc_proto.wire.frames import Outcome
from inc_proto.wire.keys import Key
from inc_proto.wire.kiss import Callsign
from tools.soak import faults
from tools.soak.traffic import Traffic


class RadioNetwork(VirtualNetwork):
    """Every station takes turns. `carriers` has each one's times on the air, from the link."""

    def __init__(self, data, loss, turns, *, mtu=500, seed=0, cleartext=(), ax25=False, **settings):
        self.turns, self._frame_size, self._cleartext = turns, mtu, cleartext
        self._callsign = Callsign("N0CALL") if ax25 else None
        self.carriers = defaultdict(list)
        self.key_ups = []  # The sender's: when, and the frames that its modem was given.
        random = Random(seed)
        key = Key(random.randbytes(32), {name: random.randbytes(32) for name in data})
        link = LinkSettings(
            seed,
            turns.rate,
            ack_loss=settings.pop("ack_loss", loss),
            half_duplex=turns.txdelay,
            persistence=1,
        )
        channel = load_channel(f"loss:{loss}", len(data))
        super().__init__(data, channel, SenderSettings(tuple(data), **settings), link, key)
        self.link.radio.on_release = lambda station, *times: self.carriers[station].append(times)

    def attach(self, station):
        if station == LINK:
            return super().attach(station)
        medium = VirtualMedium(carry=partial(self._key_up, station))
        medium.capabilities.frame_size = self._frame_size
        medium.capabilities.cleartext = station in self._cleartext
        medium = Ax25(medium, self._callsign)
        self.media[station] = (
            Leading(medium, self.turns) if station == SENDER else Answering(medium)
        )
        return self.media[station]

    def _key_up(self, station, batch):
        assert max(map(len, batch.frames)) <= self._frame_size, "a frame is too long"
        if station == SENDER:
            self.key_ups.append((self.now, batch.frames))
        self._carry(station, batch._replace(to=None))


def busiest_hour(carriers):
    """The most seconds on the air in any hour. Some such hour begins as a carrier does."""
    starts, most = [start for start, _ in carriers], 0.0
    for first, start in enumerate(starts):
        within = carriers[first : bisect_right(starts, start + HOUR)]
        most = max(most, sum(min(end, start + HOUR) - began for began, end in within))
    return most


def random_network(random, seed):
    names = [f"rx{n}" for n in range(random.choice([1, 2, 2, 3, 4, 4, 12]))]
    rate = random.choice([300, 1200, 9600, 9600, 38400])
    turns = TurnSettings(
        rate,
        txdelay=random.choice([0.05, 0.3, 0.3, 0.8]),
        duty_cycle=random.choice([1, 1, 0.1, 0.01 if rate >= 9600 else 0.1]),
        longest_burst=random.choice([30, 5 if rate >= 9600 else 20]),
        modem_buffer=random.choice([1000, 4096, 1 << 16]),
    )
    sizes = [0, 1, 1000, 5000, 20_000 if len(names) < 12 else 100]
    network = RadioNetwork(
        {name: random.randbytes(random.choice(sizes)) for name in names},
        random.choice([0, 0.1, 0.3]),
        turns,
        mtu=random.choice([200, 255, 500 if rate > 300 else 255]),
        seed=seed,
        cleartext=random.choice([(), (SENDER, *names)]),
        ax25=seed % 2,
        field=random.choice([2, 2, 256]),
    )
    if random.random() < 0.5:
        Traffic(network, random)
    return network


def inflict_fault(network, random, gone):
    name = random.choice(list(network.data))
    fault = random.choice(faults.FAULTS)
    faults.begin(network, fault, name, gone, blacked_out=lambda source: source == LINK)
    if fault == "sender":  # Turns pass only while there is one.
        network.run(random.choice([0.1, 5, 100]), until=lambda: False)
        network.start_sender()
    run_turns(network, random.choice([1, 2, 4]))
    faults.end(network)
    if name not in network.machines and name not in gone:
        network.start_receiver(name)


def run_turns(network, count):
    due = len(network.key_ups) + count
    network.run(10 * HOUR, until=lambda: len(network.key_ups) >= due or network.sender.finished)


def run_schedule(seed):
    """Raises AssertionError on a hang, a wrong byte, a false outcome or too much airtime.

    Gives how many receivers timed out though they were there at the end: each missed many turns.
    """
    random, gone = Random(seed), set()
    network = random_network(random, seed)
    if late := [name for name in network.data if random.random() < 0.2]:
        for name in late:
            network.stop(name)
        run_turns(network, random.randrange(1, 5))
        for name in late:
            network.start_receiver(name)
    for _ in range(random.randrange(4)):
        run_turns(network, random.randrange(8))
        inflict_fault(network, random, gone)
    assert network.run(200 * HOUR), "the sender hangs"
    given_up = sum(check_outcome(network, name) and name not in gone for name in network.data)
    network.run(1, until=lambda: False)
    network.stop(SENDER)
    network.run(20 * HOUR, until=lambda: False)
    for name, receiver in network.receivers.items():
        assert name in gone or receiver.session is None, f"{name} hangs"
    for _, frames in network.key_ups:
        assert sum(map(len, frames)) <= network.turns.modem_buffer, "the modem is overrun"
    for station, carriers in network.carriers.items():
        share = busiest_hour(carriers) / HOUR
        assert share <= network.turns.duty_cycle, f"station {station} sent for {share:.2%}"
    return given_up


def check_outcome(network, name):
    """Whether the sender has given up on it."""
    peer, inbox = network.sender.peers[name], network.receivers[name].inbox
    assert network.data[name].startswith(network.received[name]), f"{name} got a wrong byte"
    if not peer.error:
        assert network.received[name] == network.data[name], f"false success for {name}"
        return False
    assert isinstance(peer.error, PeerTimeoutError), f"needless failure: {peer.error}"
    # Both ends of a stream have the same keys. An earlier sender's stream has others.
    is_same = inbox and peer.outbox and inbox.terms.keys == peer.outbox.terms.keys
    if is_same and inbox.outcome is Outcome.DONE:
        assert "not known whether" in str(peer.error), f"{name} succeeded, but: {peer.error}"
    return True
