"""The compression contexts of RFC 6282 section 3.1.2."""

from collections.abc import ItemsView, Iterator, Mapping
from dataclasses import dataclass, field
from ipaddress import IPv6Network

MAX_CONTEXTS = 16


@dataclass(frozen=True, slots=True)
class Context:
    prefix: IPv6Network
    compress: bool = True
    """The C flag of RFC 6775 section 4.2: when clear, the context only decompresses."""
    _bits: int = field(init=False, repr=False, compare=False)
    _uncovered: int = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_bits", int(self.prefix.network_address))
        object.__setattr__(self, "_uncovered", int(self.prefix.hostmask))

    def apply(self, iid: bytes) -> bytes:
        """The address made of the prefix, what it leaves of `iid`, and zeros in between."""
        return (self._bits | int.from_bytes(iid) & self._uncovered).to_bytes(16)


class ContextTable(Mapping[int, Context]):
    """The contexts in force, by identifier. Neighbour discovery decides when they change."""

    def __init__(self, prefixes: Mapping[int, IPv6Network] | None = None) -> None:
        self._contexts: dict[int, Context] = {}
        for identifier, prefix in (prefixes or {}).items():
            self.set(identifier, Context(prefix))

    def set(self, identifier: int, context: Context) -> None:
        if not 0 <= identifier < MAX_CONTEXTS:
            raise ValueError(f"a context identifier is 0 to {MAX_CONTEXTS - 1}, not {identifier}")
        self._contexts[identifier] = context

    def discard(self, identifier: int) -> None:
        self._contexts.pop(identifier, None)

    def items(self) -> ItemsView[int, Context]:
        # The compressor walks the table for every packet, and Mapping's own view is slow.
        return self._contexts.items()

    def __getitem__(self, identifier: int) -> Context:
        return self._contexts[identifier]

    def __iter__(self) -> Iterator[int]:
        return iter(self._contexts)

    def __len__(self) -> int:
        return len(self._contexts)
