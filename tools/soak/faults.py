"""The faults that a schedule inflicts on a virtual network."""

from inc_proto.sim.virtual_network import SENDER

FAULTS = "blackout", "deaf", "mute", "pause", "receiver", "sender", "leave"


def begin(network, fault, name, gone, blacked_out=lambda source: True):
    """`name` is the receiver that suffers. A blackout drops the frames of `blacked_out` sources."""
    match fault:
        case "blackout":
            network.meddler = lambda frame, source, to: [frame] * (not blacked_out(source))
        case "deaf":
            network.meddler = lambda frame, source, to: [frame] * (to != name)
        case "mute":
            network.meddler = lambda frame, source, to: [frame] * (source != name)
        case "pause":
            network.paused.add(name)
        case "receiver":
            network.stop(name)
        case "sender":
            network.stop(SENDER)
        case "leave":
            network.stop(name)
            gone.add(name)


def end(network):
    """Stations that were stopped are for the schedule to start again."""
    network.meddler = None
    network.paused.clear()
