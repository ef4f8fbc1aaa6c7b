"""An input as a script of steps, and the frames that several fuzz targets start from."""

from inc_proto import Key
from inc_proto.wire import frames
from inc_proto.wire.frames import Kind

NAMES = ("a", "b")
KEY = Key.public(NAMES)
TAG = bytes(frames.TAG_SIZE)


def pieces(data, most=12):
    """Split an input into steps, each behind a length byte."""
    for _ in range(most):
        if data:
            yield data[1 : 1 + data[0]]
            data = data[1 + data[0] :]


def script(*steps):
    return b"".join(bytes([len(step)]) + step for step in steps)


def report(flow, highest, missing=b"", outcome=0, decoded=0):
    """A step that a target seals as an ACK."""
    fields = {"outcome": outcome, "highest": highest, "delay": 0, "disorder": 0, "next": decoded}
    rest = {"room": 9, "span": highest + 1, "missing": missing, "note": b"x"}
    return bytes([Kind.ACK, flow]) + frames.REPORT.build(fields | rest)
