"""Our answers to the requests of the vectors for one-way broadcast and shared feeds."""

from collections.abc import Callable

from inc_proto.conformance.lines import Values, named_bytes
from inc_proto.conformance.own_layouts import as_text
from inc_proto.errors import ProtocolError
from inc_proto.wire import broadcast
from inc_proto.wire.keys import Key


def _keys(values: Values) -> broadcast.ReadingKeys:
    return broadcast.ReadingKeys(*named_bytes(values, "signer", "secret"))


def _open_beacon(values: Values) -> Values:
    name, own, frame = named_bytes(values, "name", "own", "bytes")
    opened = broadcast.open_beacon(frame, Key(bytes(32), {name.decode(): own}), name.decode())
    if not opened:
        raise ProtocolError("no entry opens")
    beacon, secret = opened
    frame_key = broadcast.ReadingKeys(beacon.signer, secret).key_for("frame")
    return as_text(beacon._asdict() | {"secret": secret, "frame_key": frame_key})


def _open_block(values: Values) -> Values:
    content = _keys(values).open_block(int(values["block"]), bytes.fromhex(values["bytes"]))
    return as_text({"content": content})


def _open_feed_packet(values: Values) -> Values:
    seal = broadcast.FeedSeal(_keys(values))
    content, _ = seal.open(int(values["index"]), bytes.fromhex(values["bytes"]))
    return as_text({"content": content.build()})


def _parse_feed_ticket(values: Values) -> Values:
    keys, size, first = broadcast.read_feed_ticket(bytes.fromhex(values["bytes"]), b"")
    return as_text(
        {"signer": keys.signer, "secret": keys.secret, "packet_size": size, "first": first}
    )


VERBS: dict[str, Callable[[Values], Values]] = {
    "open-beacon": _open_beacon,
    "open-block": _open_block,
    "open-feed-packet": _open_feed_packet,
    "parse-feed-ticket": _parse_feed_ticket,
}
