"""Our answers to the requests of the extensions' vectors."""

from collections.abc import Callable
from struct import Struct
from types import SimpleNamespace

from inc_proto.coding.coefficients import coefficients, selection
from inc_proto.coding.linear import Window
from inc_proto.conformance.lines import Values, byte_strings, named_bytes, split_list
from inc_proto.conformance.own_layouts import as_text
from inc_proto.errors import ProtocolError
from inc_proto.protocol.receiving.parcels import ParcelStore
from inc_proto.protocol.receiving.repair import RepairDecoder
from inc_proto.wire import agreement, datagrams, file_records, tickets
from inc_proto.wire.extension import Feature, Shared, Status
from inc_proto.wire.keys import Key
from inc_proto.wire.messages import ItemKind
from inc_proto.wire.records import END, RecordReader, RecordWriter
from inc_proto.wire.reports import Report, parse_report

VERBS: dict[str, Callable[[Values], Values]] = {}


def _verb(answer: Callable[[Values], dict[str, object]]) -> None:
    """Its name is the function's."""
    VERBS[answer.__name__.replace("_", "-")] = lambda values: as_text(answer(values))


def _entries(text: str) -> list[tuple[list[int], bytes]]:
    """Each entry is some integers and then bytes."""
    entries = (entry.split(":") for entry in split_list(text))
    return [(list(map(int, numbers)), bytes.fromhex(data)) for *numbers, data in entries]


def _party(values: Values) -> tuple[Key, str, bytes, bytes, bytes]:
    name, secret, session, nonce, entropy = named_bytes(
        values, "name", "secret", "session", "nonce", "entropy"
    )
    return Key(bytes(32), {name.decode(): secret}), name.decode(), session, nonce, entropy


def _keys(terms: agreement.Terms) -> dict[str, object]:
    back, return_key = terms.way_back()
    keys: dict[str, object] = {"return_key": return_key}
    for prefix, way in (("", terms), ("back_", back)):
        keys[f"{prefix}stream_key"], keys[f"{prefix}ack_key"] = way.keys
        keys[f"{prefix}datagram_key"] = way.datagram_key
    return keys


@_verb
def parse_parcel_report(values: Values) -> dict[str, object]:
    return _report(parse_report(bytes.fromhex(values["bytes"]), with_parcels=True))


@_verb
def parse_status_report(values: Values) -> dict[str, object]:
    report = parse_report(bytes.fromhex(values["bytes"]), with_parcels=True, with_status=True)
    items = {each.name.lower(): (report.status or {}).get(each, "") for each in Status}
    return _report(report) | items


def _report(report: Report) -> dict[str, object]:
    parcels = [f"{parcel}:{lacking}" for parcel, lacking in report.parcels.items()]
    return {"highest": report.highest, "note": report.note, "parcels": parcels}


@_verb
def noise_join(values: Values) -> dict[str, object]:
    key, name, session, nonce, entropy = _party(values)
    hello = SimpleNamespace(session=session, extension=int(values["offered"]).to_bytes(2))
    return {"extension": agreement.answer_offer(key, name, hello, nonce, entropy)}


@_verb
def noise_welcome(values: Values) -> dict[str, object]:
    key, name, session, nonce, entropy = _party(values)
    join = SimpleNamespace(nonce=nonce, extension=bytes.fromhex(values["join"]))
    terms, extension = agreement.confirm(
        *(key, name, session, join, entropy),
        usable=Feature(int(values["usable"])),
        ack_every=int(values["ack_every"]),
        round_trip=int(values["round_trip"]) / 1000,
        offered=int(values["offered"]),
    )
    return {"extension": extension, "features": terms.features, **_keys(terms)}


@_verb
def noise_finish(values: Values) -> dict[str, object]:
    key, name, session, nonce, entropy = _party(values)
    extension = bytes.fromhex(values["welcome"])
    welcome = SimpleNamespace(session=session, nonce=nonce, extension=extension)
    terms = agreement.accept_terms(key, name, welcome, entropy)
    agreed = {"features": terms.features, "ack_every": terms.ack_every}
    return {**agreed, "round_trip": round(1000 * terms.round_trip), **_keys(terms)}


def _earlier_records(values: Values) -> tuple[RecordWriter, list[bytes]]:
    writer = RecordWriter(bytes.fromhex(values["key"]), rekeys=True)
    return writer, [b"".join(writer.seal(b"")) for _ in range(int(values["first"]))]


@_verb
def seal_rekeyed(values: Values) -> dict[str, object]:
    writer, _ = _earlier_records(values)
    records = (writer.seal(data, kind == END) for (kind,), data in _entries(values["records"]))
    return {"bytes": b"".join(map(b"".join, records))}


@_verb
def open_rekeyed(values: Values) -> dict[str, object]:
    reader = RecordReader(bytes.fromhex(values["key"]), rekeys=True)
    pieces = reader.feed(_earlier_records(values)[1] + byte_strings(values["packets"]))
    return {"stream": b"".join(pieces), "ended": reader.ended}


@_verb
def repair_coefficients(values: Values) -> dict[str, object]:
    return {"coefficients": list(coefficients(int(values["number"]), int(values["count"])))}


@_verb
def repair_sum(values: Values) -> dict[str, object]:
    return {"payload": Window(byte_strings(values["packets"])).sum(int(values["number"]), False)}


@_verb
def repair_solve(values: Values) -> dict[str, object]:
    decoder, known = RepairDecoder(0), dict[int, bytes]()
    for (number, first, count), payload in _entries(values["frames"]):
        if count:
            known.update(decoder.add(first, count, number, payload) or ())
        else:
            known.update([(first, payload), *decoder.learn({first: payload})])
    return {"known": sorted(known), "packets": [known[at] for at in sorted(known)]}


@_verb
def shared_coefficients(values: Values) -> dict[str, object]:
    count = int(values["count"])
    bits = selection(int(values["number"]), count)
    return {"coefficients": [bits >> at & 1 for at in range(count)]}


@_verb
def shared_sum(values: Values) -> dict[str, object]:
    return {"payload": Window(byte_strings(values["packets"])).sum(int(values["number"]), True)}


@_verb
def shared_solve(values: Values) -> dict[str, object]:
    store = ParcelStore(int(values["size"]))
    for (number, index), payload in _entries(values["frames"]):
        store.add(Shared(number, 1, 0, int(values["count"]), index, payload), number)
    return {
        "lacking": store.report()[0],
        "content": (store.is_whole(0) and store.collect(0)) or b"",
    }


@_verb
def parse_ticket(values: Values) -> dict[str, object]:
    return dict(tickets.read_ticket(bytes.fromhex(values["bytes"])))


@_verb
def seal_parcel(values: Values) -> dict[str, object]:
    key, content = named_bytes(values, "key", "content")
    sealed, ticket = tickets.seal_parcel(int(values["parcel"]), key, content)
    return {"bytes": sealed, "ticket": ticket}


@_verb
def open_parcel(values: Values) -> dict[str, object]:
    ticket = tickets.read_ticket(bytes.fromhex(values["ticket"]))
    return {"content": tickets.open_parcel(ticket, bytes.fromhex(values["bytes"]))}


@_verb
def seal_datagrams(values: Values) -> dict[str, object]:
    pieces = [
        datagrams.Piece(lane, after, bool(first), bool(last), data)
        for (lane, after, first, last), data in _entries(values["pieces"])
    ]
    clock, spare, total = (int(values[field]) for field in ("clock", "spare", "total"))
    content, kind = datagrams.Content(clock, spare, total, pieces), int(values["type"])
    seal = datagrams.PacketSeal(bytes.fromhex(values["key"]))
    return {"bytes": seal.seal(int(values["index"]), content, kind == datagrams.END)}


@_verb
def open_datagrams(values: Values) -> dict[str, object]:
    seal = datagrams.PacketSeal(bytes.fromhex(values["key"]))
    content, last = seal.open(int(values["index"]), bytes.fromhex(values["bytes"]))
    pieces = [piece._asdict() for piece in content.pieces]
    return content._asdict() | {"type": datagrams.END if last else datagrams.MORE, "pieces": pieces}


@_verb
def parse_file_records(values: Values) -> dict[str, object]:
    return _records(file_records.RecordParser(), values)


@_verb
def parse_compact_records(values: Values) -> dict[str, object]:
    parser = file_records.RecordParser(compact=True)
    parser.may_unpack = file_records.MAX_LENGTH
    return _records(parser, values)


@_verb
def parse_extra(values: Values) -> dict[str, object]:
    names = file_records.decode_names(bytes.fromhex(values["bytes"]))
    return {"names": [name.encode(errors="surrogateescape") for name in names]}


def _records(parser: file_records.RecordParser, values: Values) -> dict[str, object]:
    records = [
        record._asdict() | {"payload": bytes(record.payload)}
        for record in parser.feed(bytes.fromhex(values["bytes"]))
    ]
    if not parser.between_records:
        raise ProtocolError("it ends within a record")
    return {"records": records}


@_verb
def build_file_record(values: Values) -> dict[str, object]:
    tag, *integers = (int(values[field]) for field in ("tag", "number", "offset", "length"))
    header = file_records.header(file_records.Tag(tag), *integers)
    return {"bytes": header + bytes.fromhex(values["payload"])}


@_verb
def parse_entries(values: Values) -> dict[str, object]:
    entries = []
    for number, item in file_records.decode_offer(bytes.fromhex(values["bytes"])):
        is_link = item.kind is ItemKind.LINK
        fields = {
            "kind": item.kind,
            "number": None if is_link or item.kind is ItemKind.FOLDER else number,
            "mode": None if is_link else item.mode,
            "size": None if is_link else item.size,
            "modified": item.modified,
            "name": item.name.encode(),
            "target": item.target,
        }
        entries.append({name: "" if value is None else value for name, value in fields.items()})
    return {"entries": entries}


@_verb
def parse_found(values: Values) -> dict[str, object]:
    return {"ranges": _inflated(file_records.RANGE, bytes.fromhex(values["bytes"]))}


@_verb
def parse_chunks(values: Values) -> dict[str, object]:
    payload, start = bytes.fromhex(values["bytes"]), file_records.SALT_SIZE
    return {"salt": payload[:start], "chunks": _inflated(file_records.CHUNK, payload[start:])}


def _inflated(layout: Struct, payload: bytes) -> list[dict[str, object]]:
    pairs = layout.iter_unpack(file_records.inflate(payload, layout.size))
    return [{"first": first, "second": second} for first, second in pairs]
