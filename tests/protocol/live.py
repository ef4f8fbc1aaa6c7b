"""Live feeds and parcels on virtual time."""

import struct
from random import Random
from statistics import mean

from inc_proto.protocol.sending.flows.flow_queues import QueueRules
from tests.protocol.networks import idle, network

STAMP = struct.Struct(">dI")


def joined(channel, receivers, link, old=(), **settings):
    """A network whose receivers have all joined, and whose applications do nothing."""
    net = network(channel, (0,) * receivers, link, **{"mtu": 1500} | settings)
    net.at_sender, net.at_receiver = lambda: None, lambda name: None
    for name in old:
        net.start_receiver(name, extended=False)
    assert net.run(until=lambda: all(peer.rtt.measured for peer in net.sender.peers.values()))
    return net


def outbox(net, name):
    return net.sender.peers[name].outbox


def feed(net, names, per_second, seconds, latency, size=1316):
    """Send datagrams at random times. Gives how many, and the delay of each that arrived."""
    random, delays, last = Random(2), [], dict.fromkeys(names, -1)
    queues = {name: outbox(net, name).carry_datagrams(QueueRules(latency)) for name in names}
    others = net.at_receiver

    def read(name):
        if name not in names:
            others(name)
        elif datagrams := net.receivers[name].inbox.datagrams:
            for datagram in datagrams.read():
                sent_at, number = STAMP.unpack_from(datagram)
                assert len(datagram) == size
                assert number > last[name]
                last[name] = number
                delays.append(net.now - sent_at)

    net.at_receiver, count, end = read, 0, net.now + seconds
    while net.now < end:
        queues[random.choice(names)].send(STAMP.pack(net.now, count).ljust(size, b"x"), net.now)
        count += 1
        net.run(random.expovariate(per_second), until=lambda: False)
    net.run(3, until=lambda: False)
    return count, delays


def share(net, contents, names, until_for=None):
    """Offer each content to each receiver as soon as it has room. Gives what each collected."""
    parcels, collected = net.sender.shared, {name: {} for name in names}
    wanted = {name: list(range(len(contents))) for name in names}
    coming = {name: [] for name in names}

    def write():
        ready = [n for n in names if wanted[n] and parcels.has_room(net.sender.peers[n].flow)]
        if ready:
            index = max(wanted[name][0] for name in ready)
            chosen = [name for name in ready if index in wanted[name]]
            for name in chosen:
                wanted[name].remove(index)
                coming[name].append((parcels.next_id, index))
            parcels.add(contents[index], [net.sender.peers[name].flow for name in chosen])

    def read(name):
        store = net.receivers[name].inbox.parcels
        if name not in names:
            others(name)
        while coming.get(name) and store.is_whole(coming[name][0][0]):
            parcel, index = coming[name].pop(0)
            collected[name][index] = store.collect(parcel)[: len(contents[index])]

    others, net.at_sender, net.at_receiver = net.at_receiver, write, read
    waited = until_for or names
    assert net.run(until=lambda: all(len(collected[name]) == len(contents) for name in waited))
    return collected


def play(net, times, rules, events=(), names=("a",), size=1316):
    """Send each a datagram at each time, and call each event at its. Gives delays by index."""
    delays, events, start = {name: {} for name in names}, list(events), net.now
    queues = [outbox(net, name).carry_datagrams(rules) for name in names]

    def read(name):
        if (
            name in delays
            and name not in net.paused
            and (flow := net.receivers[name].inbox.datagrams)
        ):
            flow.expire(net.now)
            for sent_at, index in map(STAMP.unpack_from, flow.read()):
                delays[name][index] = net.now - sent_at

    net.at_receiver = read
    for index, time in enumerate(times):
        if start + time > net.now:
            idle(net, start + time - net.now)
        while events and events[0][0] <= time:
            events.pop(0)[1]()
        for queue in queues:
            queue.send(STAMP.pack(net.now, index).ljust(size, b"x"), net.now)
    idle(net, 1.5)
    return delays


def steady(per_second, seconds):
    return [index / per_second for index in range(per_second * seconds)]


def share_between(delays, times, start, end):
    return mean(index in delays for index, time in enumerate(times) if start <= time < end)
