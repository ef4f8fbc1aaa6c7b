"""A sender's options, checked once."""

from dataclasses import dataclass

from inc_proto.coding.schemes import Scheme, choose_scheme
from inc_proto.errors import InputError
from inc_proto.limits import DEFAULT_FRAME_SIZE, MAX_RATE, MIN_RATE, check_field
from inc_proto.wire.data import packet_size_for
from inc_proto.wire.keys import check_names

DEFAULT_TIMEOUT = 60.0


def check_timeout(timeout: float) -> None:
    if not timeout > 0:
        raise InputError(f"the timeout must be above 0 seconds, not {timeout}")


def check_rate(rate: float | None) -> None:
    if rate is not None and not MIN_RATE <= rate <= MAX_RATE:
        raise InputError(f"the rate must be 10k to 1000G bits per second, not {rate:g}")


@dataclass(frozen=True)
class SenderSettings:
    names: tuple[str, ...]
    scheme_name: str | None = None
    field: int = 2
    rate: float | None = None  # Bits per second on the medium.
    timeout: float = DEFAULT_TIMEOUT
    frame_size: int = DEFAULT_FRAME_SIZE  # The medium's, when the session began.
    prune_every: int = 768  # Transmissions between prune lists.
    first_counter: int = 0  # Where transmission and sequence numbers start.
    extended: bool = True  # Offer the extensions. Without, it is a sender of version 1.
    repair: bool = True  # Use linear repair for flows, with receivers that have it.

    def __post_init__(self) -> None:
        check_names(self.names)
        choose_scheme(self.scheme_name, len(self.names))
        check_rate(self.rate)
        check_timeout(self.timeout)
        check_field(self.field)

    @property
    def scheme(self) -> Scheme:
        return choose_scheme(self.scheme_name, len(self.names))

    @property
    def max_terms(self) -> int:
        return min(self.scheme.max_terms, len(self.names))

    @property
    def packet_size(self) -> int:
        return packet_size_for(self.frame_size, self.field, self.max_terms)
