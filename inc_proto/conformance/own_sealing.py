"""Our keys, tags and records, as answers to requests."""

from inc_proto.conformance.lines import Values, byte_strings, named_bytes, split_list
from inc_proto.conformance.own_layouts import as_text
from inc_proto.errors import ProtocolError
from inc_proto.wire import sealing
from inc_proto.wire.keys import Key, flow_keys, frame_key, join_keys
from inc_proto.wire.records import END, RecordReader, RecordWriter


def named_key(values: Values) -> tuple[str, Key]:
    name, group, secret = named_bytes(values, "name", "group", "secret")
    return name.decode(), Key(group, {name.decode(): secret})


def derive_keys(values: Values) -> Values:
    name, key = named_key(values)
    session, nonce = named_bytes(values, "session", "nonce")
    token, join = join_keys(key, name, session)
    stream, ack = flow_keys(key, name, session, nonce, int(values["epoch"]))
    derived = {"token": token, "join_key": join, "stream_key": stream, "ack_key": ack}
    return as_text({"frame_key": frame_key(key, session), **derived})


def seal_frame(values: Values) -> Values:
    key, body = named_bytes(values, "key", "bytes")
    return {"bytes": sealing.FrameSeal(key).seal_run([body], int(values["number"]))[0].hex()}


def verify_frame(values: Values) -> Values:
    key, frame = named_bytes(values, "key", "bytes")
    if not sealing.FrameSeal(key).verify(frame, int(values["number"])):
        raise ProtocolError("a wrong tag")
    return {}


def seal_join(values: Values) -> Values:
    return {"bytes": sealing.seal_join(*named_bytes(values, "key", "bytes")).hex()}


def verify_join(values: Values) -> Values:
    if not sealing.verify_join(*named_bytes(values, "key", "bytes")):
        raise ProtocolError("a wrong tag")
    return {}


def seal_ack(values: Values) -> Values:
    key, report = named_bytes(values, "key", "report")
    ack = sealing.AckSeal(key).seal(int(values["flow"]), int(values["number"]), report)
    return {"bytes": ack.hex()}


def open_ack(values: Values) -> Values:
    key, frame = named_bytes(values, "key", "bytes")
    number, report = sealing.AckSeal(key).open(frame, int(values["last"]))
    return as_text({"number": number, **report})


def seal_records(values: Values) -> Values:
    writer, sealed = RecordWriter(bytes.fromhex(values["key"])), b""
    for record in split_list(values["records"]):
        kind, plaintext = record.split(":")
        sealed += b"".join(writer.seal(bytes.fromhex(plaintext), last=int(kind) == END))
    return {"bytes": sealed.hex()}


def open_records(values: Values) -> Values:
    reader = RecordReader(bytes.fromhex(values["key"]))
    pieces = [
        piece for packet in byte_strings(values["packets"]) for piece in reader.feed([packet])
    ]
    return as_text({"stream": b"".join(pieces), "ended": reader.ended})
