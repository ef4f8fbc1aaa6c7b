"""Datagrams from the real state machines, and ways to store and dissect them."""

import json
from functools import cache
from random import Random

from inc_proto.capture.writing import PcapWriter
from inc_proto.channel.files import load_channel
from inc_proto.cli.main import main
from inc_proto.errors import TransferError
from inc_proto.link.machine import LinkSettings
from inc_proto.protocol.settings import SenderSettings
from inc_proto.sim.virtual_network import LINK, SENDER, VirtualNetwork
from inc_proto.wire.frames import TAG_SIZE, Kind, build
from tests.one_way.air import broadcast
from tests.protocol import live
from tests.protocol.networks import idle, network, states
from tools.soak.broadcast import Show

PORTS = {SENDER: 50000, LINK: 50001, "a": 50002, "é": 50003, "b": 50003, "c": 50004}
BUSY_JOIN = build(Kind.JOIN, flow=0, hello=7, nonce=bytes(16), buffer=0, extension=b"\1")
BUSY_JOIN += bytes(TAG_SIZE)


def tap(net):
    datagrams = []

    def note(frame, source, destination):
        if destination in (LINK, SENDER):
            datagrams.append((frame, PORTS[source], PORTS[destination]))
        return [frame]

    net.meddler = note
    return datagrams


def record(field=256, key=None, first_counter=0):
    """A whole coded transfer, as (frame, source port, destination port) to and from the link."""
    data = {name: Random(name).randbytes(40_000) for name in "aé"}
    settings = SenderSettings(
        tuple(data),
        field=field,
        prune_every=50,
        extended=False,
        first_counter=first_counter,
    )
    net = VirtualNetwork(data, load_channel("two-state", 2), settings, LinkSettings(), key, mtu=576)
    datagrams = tap(net)
    assert net.run() and net.received == data
    return datagrams


def record_extended(key=None):
    """A live feed for a, a parcel for a and b, and b's way back, beside c of version 1.

    A shared feed and a one-way broadcast follow.
    """
    net = network("loss:0.3", (0, 0, 0), {"delay": 0.02}, key)
    net.at_sender, net.at_receiver, datagrams = lambda: None, lambda name: None, tap(net)
    net.start_receiver("c", extended=False)
    assert net.run(until=lambda: set(states(net).values()) == {"active"})
    net.receivers["b"].reverse(net.receivers["b"].latest, net.now).write(bytes(3000))
    live.share(net, [Random(0).randbytes(9000)], ["a", "b"])
    live.feed(net, ["a"], per_second=200, seconds=0.2, latency=0.06, size=300)
    Show(net, 0.2, "b", size=300).play(0.1)
    net.sender.abort("c", TransferError("enough"), net.now)
    idle(net, 2.5)
    return datagrams + [(frame, *datagrams[0][1:]) for frame in broadcast(net.key)]


recording, extended_recording = cache(record), cache(record_extended)


def gro_batches(in_slots):
    """The sender's frames as a receiving kernel joins them: a shorter one ends a batch."""
    sent = [frame for frame, source, _ in recording() if source == PORTS[SENDER]]
    slots = [frame for frame in sent if frame[0] == Kind.SLOT and frame[6:]]
    batches = []
    for frame in slots if in_slots else [frame[6:] for frame in slots]:
        last = batches[-1] if batches else [b""]
        if len(frame) <= len(last[-1]) == len(last[0]) and len(last) < 64:
            last.append(frame)
        else:
            batches.append([frame])
    return [[sent[0]], *batches]


def write_pcap(path, datagrams, host="127.0.0.1"):
    writer = PcapWriter(path)
    for index, (frame, source, destination) in enumerate(datagrams):
        writer.write(frame, (host, source), (host, destination), 1e9 + index / 4)
    writer.close()
    return path


def dissect(capsys, *arguments, status=0):
    assert main(["dissect", "--json", *map(str, arguments)]) == status
    return json.loads(capsys.readouterr().out)


def unwrapped(entries):
    return [entry.get("frame", entry) for entry in entries]
