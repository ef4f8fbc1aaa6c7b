"""The extended handshake: two ends agree on features, and on keys that die with their stream.

JOIN and WELCOME carry the two messages of Noise's NNpsk0, so the receiver is its initiator.
"""

import hmac
from typing import NamedTuple

from inc_proto.errors import ProtocolError
from inc_proto.wire import keylog
from inc_proto.wire.cleartext import CLEARTEXT, Onlooker
from inc_proto.wire.extension import (
    ACCEPTANCE,
    ALL_FEATURES,
    CONFIRMATION,
    NO_FEATURES,
    OFFER,
    TERMS,
    Feature,
)
from inc_proto.wire.frames import Fields, parse_exactly
from inc_proto.wire.keys import FlowKeys, Key, derive
from inc_proto.wire.noise import Handshake, clear_payload

# It begins the session id of a sender that makes an offer. Each receiver's token depends on that
# id and on its own secret, so nobody else can take the mark away, as they could the offer.
SESSION_MARK = b"INC\x02"
ACK_EVERY = 32  # Transmissions, heard or not, unless the terms say otherwise.
BUSY = b"\x01"  # In place of a JOIN's Noise message: the receiver is serving another sender.
OTHER_SECRECY = b"\x02"  # Likewise: only one of the two ends has asked for clear text.
_PADDING = 41  # Makes a HELLO of one invitation as long as an extended JOIN.


class Terms(NamedTuple):
    """What holds for one direction of one stream."""

    keys: FlowKeys
    extended: bool = False
    features: Feature = NO_FEATURES
    datagram_key: bytes = b""
    ack_every: int = ACK_EVERY
    round_trip: float = 0.0
    back: bytes = b""  # The secret from which `way_back` derives the other direction's keys.

    def way_back(self) -> tuple["Terms", bytes]:
        """The terms of the other direction, and the key for its frames' tags."""
        features = self.features & (Feature.REPAIR | Feature.DATAGRAMS | Feature.STATUS)
        terms = _terms(self.back, b"", features, ACK_EVERY, self.round_trip)
        return terms, derive(self.back, b"", "2 frame", 16)


def is_marked(session: bytes) -> bool:
    return session.startswith(SESSION_MARK)


def offer_for(cleartext: bool) -> int:
    return int(ALL_FEATURES) | CLEARTEXT * cleartext


def build_offer(cleartext: bool = False) -> bytes:
    offer: bytes = OFFER.build({"features": offer_for(cleartext), "padding": bytes(_PADDING)})
    return offer


def offers(hello: Fields, feature: int) -> bool:
    return is_marked(hello.session) and feature & parse_exactly(OFFER, hello.extension).features > 0


def answer_offer(key: Key, name: str, hello: Fields, nonce: bytes, entropy: bytes) -> bytes:
    """The receiver's part: the extension of its JOIN."""
    offered = parse_exactly(OFFER, hello.extension).features
    return _initiate(key, name, hello.session, nonce, offered, entropy)[1]


def confirm(
    key: Key,
    name: str,
    session: bytes,
    join: Fields,
    entropy: bytes,
    *,
    usable: Feature,
    ack_every: int,
    round_trip: float,
    offered: int = ALL_FEATURES,
) -> tuple[Terms, bytes]:
    """The sender's part: the terms, and the extension of its WELCOME."""
    handshake = _handshake(False, key, name, session, join.nonce, offered, entropy)
    features = usable & parse_exactly(ACCEPTANCE, handshake.read(join.extension)).features
    fields = {"features": features, "ack_every": ack_every, "round_trip": round(1000 * round_trip)}
    noise = handshake.write(TERMS.build(fields | {"later": b""}))
    back, forward = handshake.split()
    extension = CONFIRMATION.build({"offered": offered, "noise": noise})
    terms = _terms(forward, back, features, ack_every, round_trip)
    return _logged(terms, session, join.nonce), extension


def read_acceptance(key: Key, name: str, session: bytes, join: Fields, offered: int) -> int:
    """The features in a JOIN, for an onlooker who has the key."""
    handshake = _handshake(False, key, name, session, join.nonce, offered, b"")
    return int(parse_exactly(ACCEPTANCE, handshake.read(join.extension)).features)


def accept_terms(key: Key, name: str, welcome: Fields, entropy: bytes) -> Terms:
    """The receiver kept nothing of its JOIN, so it takes that step again from the same entropy."""
    confirmed = parse_exactly(CONFIRMATION, welcome.extension)
    handshake, _ = _initiate(key, name, welcome.session, welcome.nonce, confirmed.offered, entropy)
    terms = parse_exactly(TERMS, handshake.read(confirmed.noise))
    if terms.features & ~int(confirmed.offered & ALL_FEATURES):
        raise ProtocolError("WELCOME names a feature that was not accepted")
    back, forward = handshake.split()
    agreed = _terms(
        forward, back, Feature(terms.features), terms.ack_every, terms.round_trip / 1000
    )
    return _logged(agreed, welcome.session, welcome.nonce)


def overheard_terms(welcome: Fields) -> Terms | None:
    """For an onlooker with no key, if this WELCOME begins a stream of clear text."""
    if not (is_marked(welcome.session) and welcome.extension):
        return None
    confirmed = parse_exactly(CONFIRMATION, welcome.extension)
    if not confirmed.offered & CLEARTEXT:
        return None
    terms, no_key = parse_exactly(TERMS, clear_payload(confirmed.noise)), Onlooker(32)
    return _terms(no_key, no_key, ALL_FEATURES & terms.features, terms.ack_every, 0.0)


def next_entropy(entropy: bytes) -> bytes:
    """A one-way step, after which the ephemeral keys made so far cannot be made again."""
    return hmac.digest(entropy, b"next", "sha256")


def _logged(terms: Terms, session: bytes, nonce: bytes) -> Terms:
    for listener in keylog.listeners:
        listener(keylog.LoggedKeys(session, nonce, int(terms.features), terms.keys.ack, terms.back))
    return terms


def _initiate(
    key: Key, name: str, session: bytes, nonce: bytes, offered: int, entropy: bytes
) -> tuple[Handshake, bytes]:
    handshake = _handshake(True, key, name, session, nonce, offered, entropy)
    accepted = offered & int(ALL_FEATURES)
    return handshake, handshake.write(ACCEPTANCE.build({"features": accepted, "later": b""}))


def _handshake(
    initiator: bool, key: Key, name: str, session: bytes, nonce: bytes, offered: int, entropy: bytes
) -> Handshake:
    prologue = b"inc-proto 2" + session + nonce + offered.to_bytes(2)
    psk = derive(key.secret(name), session, f"2 psk {name}", 32)
    # Each prologue gets an ephemeral key of its own, so no key and nonce ever seal two messages.
    return Handshake(initiator, psk, prologue, hmac.digest(entropy, prologue, "sha256"))


def _terms(
    secret: bytes, back: bytes, features: Feature, ack_every: int, round_trip: float
) -> Terms:
    keys = FlowKeys(derive(secret, b"", "2 stream", 32), derive(secret, b"", "2 ack", 16))
    datagram_key = derive(secret, b"", "2 datagram", 32)
    return Terms(keys, True, features, datagram_key, ack_every, round_trip, back)
