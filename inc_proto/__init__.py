"""Inter-session network coding over UDP. The names in `__all__` are the public API."""

import importlib
from typing import TYPE_CHECKING

from inc_proto.errors import (
    DeliveryError,
    IncProtoError,
    InputError,
    NetworkError,
    PeerAbortedError,
    PeerRestartedError,
    PeerTimeoutError,
    ProtocolError,
    TransferError,
)

if TYPE_CHECKING:
    from inc_proto.channel.files import load_channel
    from inc_proto.channel.mode import Mode
    from inc_proto.channel.model import Channel
    from inc_proto.live.feed import Feed
    from inc_proto.net.datagrams import DatagramReceiver, DatagramSender
    from inc_proto.net.keyfiles import generate_keys, load_key
    from inc_proto.net.link import Link
    from inc_proto.net.receiver import Receiver
    from inc_proto.net.sender import Sender
    from inc_proto.net.streams import ReceiveStream, SendStream
    from inc_proto.protocol.medium import Medium
    from inc_proto.sim.experiment import Experiment
    from inc_proto.sim.simulation import simulate
    from inc_proto.sim.turn import Choice, Turn
    from inc_proto.theory.block_code import block_code_capacity
    from inc_proto.theory.capacity import sum_rates
    from inc_proto.theory.operation_table import OperationTable
    from inc_proto.theory.spn import Activity, Network, Outcome
    from inc_proto.theory.spn_scheduler import Scheduler
    from inc_proto.theory.stability import max_sum_rate
    from inc_proto.transfer.receiving.destination import receive_files
    from inc_proto.transfer.sending.delivery import send_files
    from inc_proto.wire.keys import Key

__all__ = [
    "Activity",
    "Channel",
    "Choice",
    "DatagramReceiver",
    "DatagramSender",
    "DeliveryError",
    "Experiment",
    "Feed",
    "IncProtoError",
    "InputError",
    "Key",
    "Link",
    "Medium",
    "Mode",
    "Network",
    "NetworkError",
    "OperationTable",
    "Outcome",
    "PeerAbortedError",
    "PeerRestartedError",
    "PeerTimeoutError",
    "ProtocolError",
    "ReceiveStream",
    "Receiver",
    "Scheduler",
    "SendStream",
    "Sender",
    "TransferError",
    "Turn",
    "block_code_capacity",
    "generate_keys",
    "load_channel",
    "load_key",
    "max_sum_rate",
    "receive_files",
    "send_files",
    "simulate",
    "sum_rates",
]

# Loaded on first use, so that each command pays only for what it needs.
_HOMES = {
    "channel.files": ("load_channel",),
    "channel.mode": ("Mode",),
    "channel.model": ("Channel",),
    "live.feed": ("Feed",),
    "net.datagrams": ("DatagramReceiver", "DatagramSender"),
    "net.keyfiles": ("generate_keys", "load_key"),
    "net.link": ("Link",),
    "net.receiver": ("Receiver",),
    "net.sender": ("Sender",),
    "net.streams": ("ReceiveStream", "SendStream"),
    "protocol.medium": ("Medium",),
    "sim.experiment": ("Experiment",),
    "sim.simulation": ("simulate",),
    "sim.turn": ("Choice", "Turn"),
    "theory.block_code": ("block_code_capacity",),
    "theory.capacity": ("sum_rates",),
    "theory.operation_table": ("OperationTable",),
    "theory.spn": ("Activity", "Network", "Outcome"),
    "theory.spn_scheduler": ("Scheduler",),
    "theory.stability": ("max_sum_rate",),
    "transfer.receiving.destination": ("receive_files",),
    "transfer.sending.delivery": ("send_files",),
    "wire.keys": ("Key",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"inc_proto.{home}"), name)
        raise AttributeError(f"module 'inc_proto' has no attribute {name!r}")
