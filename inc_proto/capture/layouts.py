"""The frames of version 1 and of its extensions as one family, and what handshakes carry."""

from typing import Any

from inc_proto.errors import ProtocolError
from inc_proto.wire import extension, frames, kiss, turns
from inc_proto.wire.agreement import is_marked
from inc_proto.wire.extension import ACCEPTANCE, CONFIRMATION, NUMBERED, OFFER, TERMS, ExtendedKind
from inc_proto.wire.frames import DOWNLINK, GCM_TAG_SIZE, UPLINK, Fields, Kind, parse_exactly
from inc_proto.wire.turns import TurnKind

AnyKind = Kind | ExtendedKind | TurnKind

NAMES: dict[int, str] = {
    kind: kind.name for kinds in (Kind, ExtendedKind, TurnKind) for kind in kinds
}
# These count transmissions, and have a tag under the group's key.
COUNTED: frozenset[int] = frozenset({*DOWNLINK, *NUMBERED})
_SENDERS = COUNTED | {ExtendedKind.RETURN_ACK, ExtendedKind.BEACON}
# What each wrapper may hold, and what is wrong with any other frame.
WRAPPED: dict[int, tuple[frozenset[int], str]] = {
    Kind.SLOT: (_SENDERS, "not a sender's frame"),
    ExtendedKind.RETURN: (
        frozenset({Kind.DATA, Kind.PRUNE, ExtendedKind.REPAIR}),
        "not DATA, PRUNE or REPAIR",
    ),
    ExtendedKind.RETURN_ACK: (frozenset({Kind.ACK}), "not an ACK"),
    TurnKind.TURN: (_SENDERS, "not a sender's frame"),
    TurnKind.CALL: (_SENDERS, "not a sender's frame"),
    TurnKind.ANSWER: (UPLINK | {ExtendedKind.RETURN}, "not a receiver's frame"),
}

_PUBLIC_KEY_SIZE = 32


def parse(frame: bytes) -> tuple[AnyKind, Fields]:
    """Check a frame's form, but not its tag, nor a frame that it wraps."""
    if frame and frame[0] in turns.FRAMES:
        return turns.parse(frame)
    if not frame or frame[0] not in extension.FRAMES:
        return frames.parse(frame)
    kind, fields = extension.parse(frame)
    if kind in WRAPPED and not fields.frame:
        raise ProtocolError("it holds no frame")
    return kind, fields


def unwrapped(frame: bytes) -> bytes:
    """Without a radio's headers."""
    frame = kiss.parse_ui(frame)[1] if kiss.is_ui(frame) else frame
    return turns.parse(frame)[1].frame if frame and frame[0] in turns.FRAMES else frame


def agreement(kind: AnyKind, fields: Fields) -> dict[str, Any]:
    """What the `extension` of an extended handshake shows without a key; else nothing."""
    try:
        if kind is Kind.HELLO and is_marked(fields.session):
            return {"offered": parse_exactly(OFFER, fields.extension).features}
        if kind is Kind.WELCOME and is_marked(fields.session) and fields.extension:
            confirmation = parse_exactly(CONFIRMATION, fields.extension)
            return {"offered": confirmation.offered, **_noise(confirmation.noise, TERMS)}
    except ProtocolError as error:
        raise ProtocolError(f"in its extension, {error}") from None
    # A JOIN names no session, and version 1 ignores its extension, so none is invalid.
    if kind is Kind.JOIN and len(fields.extension) >= _least_size(ACCEPTANCE):
        return _noise(fields.extension, ACCEPTANCE)
    return {}


def _noise(message: bytes, payload: Any) -> dict[str, bytes]:
    if len(message) < _least_size(payload):
        raise ProtocolError("the Noise message is cut short")
    return {"ephemeral": message[:_PUBLIC_KEY_SIZE], "sealed": message[_PUBLIC_KEY_SIZE:]}


def _least_size(payload: Any) -> int:
    fixed: int = sum(field.sizeof() for field in payload.subcons if field.name != "later")
    return _PUBLIC_KEY_SIZE + fixed + GCM_TAG_SIZE
