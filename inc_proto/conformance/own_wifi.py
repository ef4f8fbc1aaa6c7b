"""Our radiotap and 802.11 headers, as answers to requests."""

from collections.abc import Callable

from inc_proto.conformance.lines import Values, named_bytes
from inc_proto.conformance.own_layouts import as_text
from inc_proto.wire import wifi


def _build(values: Values) -> Values:
    secret, frame = named_bytes(values, "secret", "frame")
    notes = wifi.Notes(*(int(values[name]) for name in wifi.Notes._fields))
    header = wifi.dot11_header(wifi.link_name(secret), values["uplink"] == "1", notes)
    return as_text({"bytes": wifi.injected_header(notes.mcs) + header + frame})


def _parse_radiotap(values: Values) -> Values:
    frame, signal, mcs, _, is_own = wifi.parse_radiotap(*named_bytes(values, "bytes"))
    fields = {"frame": frame, "signal": signal, "mcs": mcs, "own": int(is_own)}
    return as_text({name: b"" if value is None else value for name, value in fields.items()})


def _parse_dot11(values: Values) -> Values:
    (data,) = named_bytes(values, "bytes")
    notes, frame = wifi.split_dot11(data)
    return as_text({"source": data[wifi.SOURCE_PLACE], **notes._asdict(), "frame": frame})


VERBS: dict[str, Callable[[Values], Values]] = {
    "build-wifi": _build,
    "parse-radiotap": _parse_radiotap,
    "parse-dot11": _parse_dot11,
}
