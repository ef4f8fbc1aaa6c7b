"""What many read and only one may write: a secret that the readers share, and a signing key.

A one-way broadcast tells both in its beacons, and a shared feed in each viewer's ticket.
docs/spec/one-way.md and docs/spec/feeds.md are the specification.
"""

from collections.abc import Sequence
from enum import IntFlag
from functools import lru_cache
from typing import NamedTuple

from construct import Bytes, GreedyBytes, Int16ub, Int64ub, Struct, this
from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from inc_proto.errors import ProtocolError
from inc_proto.limits import MAX_MTU
from inc_proto.wire import extension
from inc_proto.wire.cleartext import Cipher, ClearKey, cipher_for, like
from inc_proto.wire.datagrams import Content, PacketSeal
from inc_proto.wire.extension import LEAST_BROADCAST_PACKET, WRAPPED_SIZE, ExtendedKind
from inc_proto.wire.frames import GCM_TAG_SIZE, parse_exactly, rule
from inc_proto.wire.keys import Key, derive
from inc_proto.wire.records import REKEY_EVERY
from inc_proto.wire.tickets import KEY_SIZE, apply_key

SIGNATURE_SIZE = 64
_LENGTH_SIZE = 4
BLOCK_OVERHEAD = _LENGTH_SIZE + SIGNATURE_SIZE
BEACON_HEADER_SIZE = 62
_SIGNER, _TIME = slice(1, 33), slice(33, 41)


class ReadingKeys:
    """With these one can read and check, but not sign."""

    def __init__(self, signer: bytes, secret: bytes) -> None:
        self.signer, self.secret = signer, secret
        self._public = Ed25519PublicKey.from_public_bytes(signer)

    def key_for(self, purpose: str, size: int = KEY_SIZE) -> bytes:
        return derive(self.secret, self.signer, f"3 {purpose}", size)

    def verify(self, index: int, signed: bytes) -> bytes:
        """Gives what precedes the signature."""
        message = signed[:-SIGNATURE_SIZE]
        try:
            self._public.verify(signed[-SIGNATURE_SIZE:], index.to_bytes(8) + message)
        except InvalidSignature:
            raise ProtocolError("a signature is not the sender's") from None
        return message

    def open_block(self, index: int, content: bytes) -> bytes:
        """Whatever follows the signature is padding."""
        signed = content[: BLOCK_OVERHEAD + int.from_bytes(content[:_LENGTH_SIZE])]
        return self._encrypt(index, self.verify(index, signed)[_LENGTH_SIZE:])

    def _encrypt(self, index: int, data: bytes) -> bytes:
        """In counter mode, so it decrypts too."""
        key = self.key_for(f"block {index}")
        return data if isinstance(key, ClearKey) else apply_key(key, data)


class SigningKeys(ReadingKeys):
    """`entropy` is secret, and new for every broadcast and feed."""

    def __init__(self, entropy: bytes) -> None:
        self._private = Ed25519PrivateKey.from_private_bytes(derive(entropy, b"", "3 signer", 32))
        signer = self._private.public_key().public_bytes_raw()
        super().__init__(signer, derive(entropy, b"", "3 secret", KEY_SIZE))

    def sign(self, index: int, message: bytes) -> bytes:
        return message + self._private.sign(index.to_bytes(8) + message)

    def seal_block(self, index: int, plaintext: bytes) -> bytes:
        ciphertext = self._encrypt(index, plaintext)
        return self.sign(index, len(ciphertext).to_bytes(_LENGTH_SIZE) + ciphertext)


class FeedSeal(PacketSeal):
    """Packets of datagrams, each signed. Keys are not chained, as a viewer may begin anywhere."""

    def __init__(self, keys: ReadingKeys) -> None:
        self._keys = keys
        self._cipher_of = lru_cache(2)(lambda at: cipher_for(keys.key_for(f"feed {at}", 32)))

    def seal(self, index: int, content: Content, last: bool) -> bytes:
        assert isinstance(self._keys, SigningKeys)
        return self._keys.sign(index, super().seal(index, content, last))

    def open(self, index: int, packet: bytes) -> tuple[Content, bool]:
        size = 3 + int.from_bytes(packet[1:3]) + GCM_TAG_SIZE + SIGNATURE_SIZE
        return super().open(index, self._keys.verify(index, packet[:size]))

    def forget_below(self, index: int) -> None:
        """The secret gives every key, so there is none to erase."""

    def _cipher(self, index: int) -> Cipher:
        return self._cipher_of(index // REKEY_EVERY)


FEED_TICKET = Struct(
    "signer" / Bytes(32) * "The feed's Ed25519 public key",
    "secret" / Bytes(KEY_SIZE) * "From which its keys come",
    "packet_size" / Int16ub * "Bytes in its longest packet",
    rule(this.packet_size >= LEAST_BROADCAST_PACKET, "a packet size below 128"),
    rule(this.packet_size <= MAX_MTU, "one above 9000"),
    "first" / Int64ub * "The index of the viewer's first packet",
    "later" / GreedyBytes * "Empty; ignore it",
)


def viewer_key(datagram_key: bytes) -> bytes:
    """A flow of datagrams under this key holds a ticket."""
    return derive(datagram_key, b"", "3 viewer", 32)


def feed_ticket(keys: ReadingKeys, packet_size: int, first: int) -> bytes:
    fields = {"signer": keys.signer, "secret": bytes(keys.secret), "later": b""}
    ticket: bytes = FEED_TICKET.build(fields | {"packet_size": packet_size, "first": first})
    return ticket


def read_feed_ticket(ticket: bytes, datagram_key: bytes) -> tuple[ReadingKeys, int, int]:
    """The arguments of `feed_ticket`. The feed is in clear text if the viewer's own flow is."""
    fields = parse_exactly(FEED_TICKET, ticket)
    keys = ReadingKeys(fields.signer, like(datagram_key, fields.secret))
    return keys, fields.packet_size, fields.first


class Flag(IntFlag):
    FEED = 1
    REPEATS = 2
    ENDED = 4


class Beacon(NamedTuple):
    signer: bytes
    time: int
    number: int
    flags: int
    patience: int
    packet_size: int
    position: int

    def build(self, secret: bytes, wrappers: Sequence[Cipher], frame_size: int) -> list[bytes]:
        """As many frames as it takes to give each listener the secret."""
        fields = self._asdict() | {"wrapped": [bytes(WRAPPED_SIZE)]}
        header = extension.build(ExtendedKind.BEACON, **fields)[:BEACON_HEADER_SIZE]
        wrapped = [each.encrypt(_nonce(header), secret, header) for each in wrappers]
        most = (frame_size - BEACON_HEADER_SIZE) // WRAPPED_SIZE
        return [header + b"".join(wrapped[at : at + most]) for at in range(0, len(wrapped), most)]


def wrapper(key: Key, name: str, signer: bytes) -> Cipher:
    return cipher_for(derive(key.secret(name), signer, f"3 beacon {name}", 16))


def open_beacon(frame: bytes, key: Key, name: str) -> tuple[Beacon, bytes] | None:
    """The beacon and the secret, if it has one for this listener. Only then is it parsed."""
    header, cipher = frame[:BEACON_HEADER_SIZE], wrapper(key, name, frame[_SIGNER])
    for at in range(BEACON_HEADER_SIZE, len(frame) - WRAPPED_SIZE + 1, WRAPPED_SIZE):
        try:
            secret = cipher.decrypt(_nonce(header), frame[at : at + WRAPPED_SIZE], header)
        except InvalidTag:
            continue
        fields = extension.parse(frame)[1]
        return Beacon._make(fields[each] for each in Beacon._fields), like(key.secret(name), secret)
    return None


def _nonce(header: bytes) -> bytes:
    return bytes(4) + header[_TIME]
