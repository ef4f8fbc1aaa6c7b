"""Every error that the package raises on purpose. Each message is one line for a user."""

from collections.abc import Mapping


class IncProtoError(Exception):
    """The base of all errors of this package."""


class InputError(IncProtoError, ValueError):
    """The caller's fault: a bad argument, or a file that cannot be used."""


class NetworkError(IncProtoError):
    """This host cannot open a socket or send on it."""


class TransferError(IncProtoError):
    """A stream or transfer began, or was awaited, and did not complete."""


class PeerTimeoutError(TransferError):
    """The peer never answered, or fell silent. As it is first raised, it is a TimeoutError too."""

    def __new__(cls, *args: object) -> "PeerTimeoutError":
        if cls is PeerTimeoutError:
            return FirstPeerTimeoutError(*args)
        return super().__new__(cls, *args)


class FirstPeerTimeoutError(PeerTimeoutError, TimeoutError):
    """What `PeerTimeoutError(...)` makes."""

    def __new__(cls, *args: object) -> "FirstPeerTimeoutError":
        return TimeoutError.__new__(cls, *args)


def raised_again(error: IncProtoError) -> IncProtoError:
    """A loop that polls with `wait_for` skips each TimeoutError, and would skip ours for ever."""
    if isinstance(error, PeerTimeoutError):
        return Exception.__new__(PeerTimeoutError, *error.args)
    return error.with_traceback(None)


class PeerAbortedError(TransferError):
    """The peer gave up."""


class PeerRestartedError(TransferError):
    """The receiver came back without its stream; open a new one to go on."""


class ProtocolError(TransferError):
    """The peer's fault: bytes that the wire format does not allow."""


class DeliveryError(TransferError):
    """Some receivers did not get all their data. The others did."""

    def __new__(cls, failures: Mapping[str, IncProtoError]) -> "DeliveryError":
        timed_out = failures and all(isinstance(each, TimeoutError) for each in failures.values())
        if cls is DeliveryError and timed_out:
            return DeliveryTimeoutError.__new__(DeliveryTimeoutError, failures)
        return super().__new__(cls)

    def __init__(self, failures: Mapping[str, IncProtoError]) -> None:
        super().__init__(dict(failures))
        self.failures = dict(failures)

    def __str__(self) -> str:
        """Receivers that failed alike are named together."""
        names_by_reason: dict[str, list[str]] = {}
        for name, error in self.failures.items():
            reason = str(error)
            is_named = reason.startswith((f"{name} ", f"{name}: "))
            rest = reason[len(name) :] if is_named else f": {reason}"
            names_by_reason.setdefault(rest, []).append(name)
        return "; ".join(", ".join(names) + reason for reason, names in names_by_reason.items())


class DeliveryTimeoutError(DeliveryError, TimeoutError):
    """What a DeliveryError is when each of its failures is a timeout."""

    def __new__(cls, failures: Mapping[str, IncProtoError]) -> "DeliveryTimeoutError":
        return TimeoutError.__new__(cls, dict(failures))


class DeliveryInputError(DeliveryError, InputError):
    """What a DeliveryError is when something that the caller gave could not be sent."""
