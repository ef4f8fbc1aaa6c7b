"""This package's answers to the requests of the vectors, each through the code that really runs."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

from inc_proto.coding.packets import nearest, packet_id
from inc_proto.conformance import (
    own_broadcast,
    own_coding,
    own_extensions,
    own_layouts,
    own_radio,
    own_sealing,
    own_wifi,
)
from inc_proto.conformance.lines import (
    ERROR,
    OK,
    REFUSED,
    UNSUPPORTED,
    Answer,
    Values,
    byte_strings,
    excerpt,
)
from inc_proto.conformance.own_layouts import as_text, from_text
from inc_proto.errors import InputError, ProtocolError
from inc_proto.protocol.medium import Medium
from inc_proto.protocol.receiver import ReceiverMachine
from inc_proto.wire.frames import REPORT, parse_exactly
from inc_proto.wire.items import decode_item
from inc_proto.wire.messages import ITEM, RESUME

_STEP_TIME = 0.025  # The specification's limit on the delay of an ACK.


class OwnImplementation:
    def __init__(self) -> None:
        self._machine: ReceiverMachine | None = None
        self._now = 0.0
        self._verbs: dict[str, Callable[[Values], Values]] = {
            "parse": own_layouts.parse_frame,
            "build": own_layouts.build_frame,
            "parse-report": partial(_parse, REPORT),
            "build-report": partial(_build, REPORT),
            "parse-item": _parse_item,
            "build-item": partial(_build, ITEM),
            "parse-resume": partial(_parse, RESUME),
            "build-resume": partial(_build, RESUME),
            "keys": own_sealing.derive_keys,
            "seal": own_sealing.seal_frame,
            "verify": own_sealing.verify_frame,
            "seal-join": own_sealing.seal_join,
            "verify-join": own_sealing.verify_join,
            "seal-ack": own_sealing.seal_ack,
            "open-ack": own_sealing.open_ack,
            "seal-records": own_sealing.seal_records,
            "open-records": own_sealing.open_records,
            "nearest": _nearest,
            "packet-id": _packet_id,
            "combine": own_coding.combine,
            "isolate": own_coding.isolate,
            "dead": own_coding.dead,
            "operate": own_coding.operate,
            "start": self._start,
            "receive": self._receive,
            **own_extensions.VERBS,
            **own_radio.VERBS,
            **own_wifi.VERBS,
            **own_broadcast.VERBS,
        }

    def ask(self, verb: str, values: Values) -> Answer:
        if verb not in self._verbs:
            return Answer(UNSUPPORTED)
        try:
            return Answer(OK, self._verbs[verb](values))
        except ProtocolError as error:
            return Answer(REFUSED, remark=excerpt(str(error), 200))
        except Exception as error:  # A crash fails its case: it must never pass as a refusal.
            return Answer(ERROR, remark=excerpt(f"{type(error).__name__}: {error}", 200))

    def _start(self, values: Values) -> Values:
        name, key = own_sealing.named_key(values)
        self._machine = ReceiverMachine(name, Medium(), key, bytes.fromhex(values["entropy"]))
        self._now = 0.0
        return {}

    def _receive(self, values: Values) -> Values:
        if (machine := self._machine) is None:
            raise InputError("`start` must come first")
        dropped = machine.statistics().dropped
        machine.receive(byte_strings(values["datagrams"]), "sender", self._now)
        if machine.statistics().dropped > dropped:
            raise ProtocolError("the receiver dropped it")
        stream = _read_all(machine)
        outgoing = machine.poll(self._now)
        self._now += _STEP_TIME
        outgoing += machine.poll(self._now)
        return as_text(
            {"stream": stream, "sent": [one for batch in outgoing for one in batch.frames]}
        )


def _read_all(machine: ReceiverMachine) -> bytes:
    """Play an application that takes every byte, and accepts the stream at its end."""
    stream = b""
    if inbox := machine.inbox:
        with contextlib.suppress(ProtocolError):  # The next ACK says that the stream failed.
            while pieces := inbox.read():
                stream += b"".join(pieces)
        if inbox.ended:
            inbox.confirm()
    return stream


def _parse(definition: Any, values: Values) -> Values:
    return as_text(parse_exactly(definition, bytes.fromhex(values["bytes"])))


def _parse_item(values: Values) -> Values:
    decode_item(bytes.fromhex(values["bytes"]))  # It refuses more than the definition does.
    return _parse(ITEM, values)


def _build(definition: Any, values: Values) -> Values:
    return {"bytes": definition.build(from_text(values)).hex()}


def _nearest(values: Values) -> Values:
    return {"number": str(nearest(int(values["value"]), int(values["reference"]), 32))}


def _packet_id(values: Values) -> Values:
    return {"id": str(packet_id(int(values["flow"]), int(values["sequence"])))}
