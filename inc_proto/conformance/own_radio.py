"""Our KISS, AX.25, turn headers and clear text, as answers to requests."""

from collections.abc import Callable

from inc_proto.conformance.lines import Values, byte_strings, named_bytes
from inc_proto.conformance.own_layouts import as_text, from_text
from inc_proto.wire import kiss, turns
from inc_proto.wire.cleartext import ClearKey
from inc_proto.wire.noise import Handshake
from inc_proto.wire.records import RecordReader, RecordWriter


def _kiss_encode(values: Values) -> Values:
    return as_text({"bytes": kiss.encode(kiss.Command.DATA, *named_bytes(values, "frame"))})


def _kiss_decode(values: Values) -> Values:
    parser = kiss.KissParser()
    reads = byte_strings(values["reads"])
    return as_text({"frames": [frame for data in reads for frame in parser.feed(data)]})


def _build_ui(values: Values) -> Values:
    header = kiss.ui_header(kiss.Callsign.parse(values["callsign"]))
    return as_text({"bytes": header + bytes.fromhex(values["frame"])})


def _parse_ui(values: Values) -> Values:
    callsign, frame = kiss.parse_ui(*named_bytes(values, "bytes"))
    return as_text({"callsign": str(callsign), "frame": frame})


def _build_turn(values: Values) -> Values:
    fields = from_text({name: text for name, text in values.items() if name != "type"})
    return as_text({"bytes": turns.build(turns.TurnKind[values["type"]], **fields)})


def _parse_turn(values: Values) -> Values:
    kind, fields = turns.parse(*named_bytes(values, "bytes"))
    return {"type": kind.name, **as_text(fields)}


def _seal_clear(values: Values) -> Values:
    key, text = named_bytes(values, "key", "text")
    return as_text({"bytes": b"".join(RecordWriter(ClearKey(key)).seal(text, last=True))})


def _open_clear(values: Values) -> Values:
    key, record = named_bytes(values, "key", "bytes")
    return as_text({"text": b"".join(RecordReader(ClearKey(key)).feed([record]))})


def _clear_noise(values: Values) -> Values:
    psk, prologue, ephemeral, payload = named_bytes(
        values, "psk", "prologue", "ephemeral", "payload"
    )
    return as_text({"bytes": Handshake(True, ClearKey(psk), prologue, ephemeral).write(payload)})


VERBS: dict[str, Callable[[Values], Values]] = {
    "kiss-encode": _kiss_encode,
    "kiss-decode": _kiss_decode,
    "build-ui": _build_ui,
    "parse-ui": _parse_ui,
    "build-turn": _build_turn,
    "parse-turn": _parse_turn,
    "seal-clear": _seal_clear,
    "open-clear": _open_clear,
    "clear-noise": _clear_noise,
}
