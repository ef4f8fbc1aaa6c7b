"""Pre-shared keys, and what each session derives from them.

The group secret authenticates frames, so that receivers can trust what they overhear. Each
receiver's own secret encrypts its stream and its ACKs, so that its neighbours read neither.
"""

import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from inc_proto.errors import InputError
from inc_proto.limits import MAX_NAME_BYTES, check_receivers
from inc_proto.wire.cleartext import ClearKey, like
from inc_proto.wire.frames import INVITATION_SIZE

SECRET_SIZE = 32


def check_names(names: Iterable[str]) -> list[str]:
    """Refuse receiver names that are too many, repeated, or unfit for a file or an argument."""
    listed = list(names)
    check_receivers(len(listed))
    for name in listed:
        fit = name.isprintable() and name[:1] not in ".-" and not set(name) & set("=/\\")
        if not fit or len(name.encode()) > MAX_NAME_BYTES:
            raise InputError(
                f"bad receiver name {name!r}: use 1 to {MAX_NAME_BYTES} bytes, "
                "without '=' or slashes, not starting with '.' or '-'"
            )
        if listed.count(name) > 1:
            raise InputError(f"the receiver name {name!r} is repeated")
    return listed


@dataclass(frozen=True)
class Key:
    """The group secret and some receivers' secrets: all for the sender, one for a receiver."""

    group: bytes = field(repr=False)
    receivers: Mapping[str, bytes] = field(repr=False)

    def __post_init__(self) -> None:
        # HKDF would take a password too, and anyone with a capture could then guess it.
        for secret in (self.group, *self.receivers.values()):
            if not isinstance(secret, bytes) or len(secret) != SECRET_SIZE:
                raise InputError(f"a secret must be {SECRET_SIZE} random bytes; use Key.generate")

    @classmethod
    def generate(cls, names: Iterable[str]) -> "Key":
        """A new sender's key for these receivers."""
        own = {name: secrets.token_bytes(SECRET_SIZE) for name in check_names(names)}
        return cls(secrets.token_bytes(SECRET_SIZE), own)

    @classmethod
    def public(cls, names: Iterable[str]) -> "Key":
        """The all-zero key used when there is none: it catches corruption and hides nothing."""
        return cls(bytes(SECRET_SIZE), dict.fromkeys(names, bytes(SECRET_SIZE)))

    def for_receiver(self, name: str) -> "Key":
        """The part that one receiver may hold."""
        return Key(self.group, {name: self.secret(name)})

    def for_cleartext(self) -> "Key":
        """All that is derived from it authenticates, and hides nothing."""
        return Key(self.group, {name: ClearKey(own) for name, own in self.receivers.items()})

    def secret(self, name: str) -> bytes:
        if name not in self.receivers:
            raise InputError(f"the key is for {', '.join(self.receivers)}, not for {name}")
        return self.receivers[name]


class JoinKeys(NamedTuple):
    token: bytes
    join: bytes


class FlowKeys(NamedTuple):
    stream: bytes
    ack: bytes


def derive(secret: bytes, salt: bytes, label: str, size: int) -> bytes:
    """The label begins with the version that brought it in."""
    return like(secret, HKDF(SHA256(), size, salt, f"inc-proto {label}".encode()).derive(secret))


def frame_key(key: Key, session: bytes) -> bytes:
    return derive(key.group, session, "1 frame", 16)


def join_keys(key: Key, name: str, session: bytes) -> JoinKeys:
    material = derive(key.secret(name), session, f"1 join {name}", INVITATION_SIZE + 32)
    return JoinKeys(material[:INVITATION_SIZE], material[INVITATION_SIZE:])


def flow_keys(key: Key, name: str, session: bytes, nonce: bytes, epoch: int) -> FlowKeys:
    salt = session + nonce + epoch.to_bytes(8)
    material = derive(key.secret(name), salt, f"1 flow {name}", 32)
    return FlowKeys(material[:16], material[16:])
