"""Functions of arbitrary bytes that must never crash. Each comes with valid inputs to start from.

A target may raise only when it has found a fault. __main__.py drives them with atheris, and the
tests with seeded mutations.
"""

from tools.fuzz.broadcast import BROADCAST_TARGETS
from tools.fuzz.extended import EXTENDED_TARGETS
from tools.fuzz.files import FILE_TARGETS
from tools.fuzz.formats import FORMAT_TARGETS
from tools.fuzz.handshake import HANDSHAKE_TARGETS
from tools.fuzz.logs import VALID_LOGS, logs
from tools.fuzz.radio import RADIO_TARGETS
from tools.fuzz.tunnel import VALID_PACKETS, inner_packet
from tools.fuzz.version_1 import VERSION_1_TARGETS
from tools.fuzz.wifi import WIFI_TARGETS

# Each target, with its valid inputs.
TARGETS = {
    **VERSION_1_TARGETS,
    **HANDSHAKE_TARGETS,
    **EXTENDED_TARGETS,
    **FORMAT_TARGETS,
    **RADIO_TARGETS,
    **WIFI_TARGETS,
    **BROADCAST_TARGETS,
    **FILE_TARGETS,
    "inner": (inner_packet, VALID_PACKETS),
    "logs": (logs, VALID_LOGS),
}

# These only parse, and are ten to a hundred times faster than those that run a machine.
PARSERS = {"frame", "extended_frame", "extended_report", "datagram_content", "channel", "inner"}
PARSERS |= {"kiss", "ax25", "radiotap", "listener_state", "ticket", "key_log", "packed"}
# These run a whole transfer for each input, which is ten times slower again.
NETWORKS = {"turns", "notes"}
