"""Turn a capture's datagrams into plain data: each frame's fields, or why it is invalid."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from inc_proto.capture import layouts
from inc_proto.capture.batches import split_batch
from inc_proto.capture.logged import LoggedStreams
from inc_proto.capture.observer import FORWARD_SECRET, Finding, Observer, Tag
from inc_proto.capture.udp import Datagram, HostPort
from inc_proto.errors import ProtocolError
from inc_proto.wire import frames, kiss
from inc_proto.wire.extension import EXTENDED_REPORT, STATUS_REPORT, ExtendedKind, Feature
from inc_proto.wire.keylog import LoggedKeys

Entry = dict[str, Any]  # Fit for JSON; docs/captures.md lists its keys.
_REVERSE = (ExtendedKind.RETURN, ExtendedKind.RETURN_ACK)


@dataclass
class Totals:
    frames: int = 0
    invalid: int = 0
    wrong_tags: int = 0
    unchecked_tags: int = 0
    forward_secret: int = 0  # Those of the unchecked tags for which no key file would do.
    skipped_packets: int = 0  # Of another link type, not UDP, or not of the chosen port.


class Dissector:
    def __init__(
        self, observer: Observer, port: int | None = None, logged: Iterable[LoggedKeys] = ()
    ) -> None:
        self._logged = LoggedStreams(logged)
        self.totals = Totals()
        self._observer = observer
        self._port = port

    def entries(self, capture: Iterable[Datagram | None]) -> Iterator[Entry]:
        for packet, datagram in enumerate(capture, 1):
            if datagram is None or not self._is_chosen(datagram):
                self.totals.skipped_packets += 1
                continue
            origin: Entry = {
                "packet": packet,
                "time": datagram.time,
                "source": _address_text(datagram.source),
                "destination": _address_text(datagram.destination),
            }
            origin |= {"wifi": datagram.wifi} if datagram.wifi else {}
            may_be_batch = datagram.source and not datagram.fault
            for frame in split_batch(datagram.payload) if may_be_batch else [datagram.payload]:
                self.totals.frames += 1
                yield origin | self._dissect_outer(frame, datagram.fault)

    def _is_chosen(self, datagram: Datagram) -> bool:
        ports = [address[1] for address in (datagram.source, datagram.destination) if address]
        return self._port is None or not ports or self._port in ports

    def _dissect_outer(self, frame: bytes, fault: str | None) -> Entry:
        if fault or not kiss.is_ui(frame):
            return self._dissect(frame, fault)
        try:
            callsign, inner = kiss.parse_ui(frame)
        except ProtocolError as error:
            return self._dissect(frame, f"in its AX.25 header, {error}")
        return self._dissect(inner, None) | {"size": len(frame), "callsign": str(callsign)}

    def _dissect(self, frame: bytes, fault: str | None, way_back_of: int | None = None) -> Entry:
        entry: Entry = {"size": len(frame), "kind": layouts.NAMES.get(frame[0]) if frame else None}
        if fault:
            return self._invalid(entry, fault)
        try:
            kind, fields = layouts.parse(frame)
            agreement = layouts.agreement(kind, fields)
        except ProtocolError as error:
            return self._invalid(entry, str(error))
        entry["fields"] = _plain(fields)
        if agreement:
            entry["agreement"] = _plain(agreement)
        if "payload" in fields:
            entry["fields"]["payload_size"] = len(fields.payload)
            if not self._observer.cleartext:
                del entry["fields"]["payload"]
        elif kind in layouts.WRAPPED:
            del entry["fields"]["frame"]
            if fields.frame:
                allowed, otherwise = layouts.WRAPPED[kind]
                fault = None if fields.frame[0] in allowed else otherwise
                entry["frame"] = self._dissect(
                    fields.frame, fault, fields.flow if kind in _REVERSE else None
                )
        finding = (
            self._observer.examine(kind, fields, frame) if way_back_of is None else FORWARD_SECRET
        )
        if opened := self._logged.examine(kind, fields, frame, way_back_of):
            finding = opened._replace(receiver=finding and finding.receiver)
        return self._with_finding(entry, finding) if finding else entry

    def _with_finding(self, entry: Entry, finding: Finding) -> Entry:
        entry["tag"] = finding.tag.value
        self.totals.wrong_tags += finding.tag is Tag.WRONG
        self.totals.unchecked_tags += finding.tag is Tag.UNCHECKED
        self.totals.forward_secret += finding.forward_secret
        if finding.forward_secret:
            entry["forward_secret"] = True
        if finding.receiver:
            entry["receiver"] = finding.receiver
        if finding.accepted is not None:
            entry["agreement"]["accepted"] = finding.accepted
        if finding.plaintext is not None:
            entry["plaintext"] = finding.plaintext.hex()
        if finding.report is not None:
            layout = EXTENDED_REPORT if finding.features & Feature.PARCELS else frames.REPORT
            if finding.tag is Tag.UNCHECKED or finding.features & Feature.STATUS:
                layout = STATUS_REPORT
            try:
                entry["report"] = _plain(frames.parse_exactly(layout, finding.report))
            except ProtocolError as error:
                return self._invalid(entry, f"in its REPORT, {error}")
        return entry

    def _invalid(self, entry: Entry, reason: str) -> Entry:
        self.totals.invalid += 1
        return entry | {"error": reason}


def _plain(value: Any) -> Any:
    """Construct's containers as dicts and lists, with bytes in hex."""
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items() if not name.startswith("_")}
    if isinstance(value, list):
        return list(map(_plain, value))
    return value.hex() if isinstance(value, bytes) else value


def _address_text(address: HostPort | None) -> str | None:
    if address is None:
        return None
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
