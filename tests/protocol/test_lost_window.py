"""An outage that takes a flow's whole window of datagrams."""

from inc_proto.protocol.sending.flows.flow_queues import QueueRules
from tests.protocol.live import joined, outbox


def test_a_flow_goes_on_after_its_whole_window_was_lost_and_expired():
    net, received = joined("loss:0", 1, {"delay": 0.3}, mtu=9000), []
    (name,) = net.sender.peers
    flow = outbox(net, name)
    queue = flow.carry_datagrams(QueueRules(0.1))

    def read(_):
        if datagrams := net.receivers[name].inbox.datagrams:
            received.extend(datagrams.read())

    def send(data, count, gap):
        for _ in range(count):
            queue.send(data, net.now)
            net.run(gap, until=lambda: False)

    net.at_receiver = read
    send(b"before", 20, 0.01)
    send(b"before", 1, 1.0)  # So that the sender knows the receiver's true limit.
    net.meddler = lambda datagram, _, destination: [] if destination == name else [datagram]
    send(b"lost", 2500, 1 / 1500)
    assert flow.awaits_receiver
    net.meddler = None
    send(b"between", 20, 0.2)
    send(b"after", 5, 0.5)
    assert received.count(b"after") == 5
