"""Write the protocol's trace to a file, as a line of JSON for each event."""

import json
import logging
from typing import Any

from inc_proto.protocol import trace


class _AsJson(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        event: Any = record.msg
        return json.dumps({"event": type(event).__name__, **event._asdict()})


def trace_to(path: str) -> None:
    handler, log = logging.FileHandler(path), logging.getLogger("inc_proto.trace")
    handler.setFormatter(_AsJson())
    log.addHandler(handler)
    log.setLevel(trace.LEVEL)
    log.propagate = False
