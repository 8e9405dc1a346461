"""A cursor over octets from the wire."""

from aiolobac.base.drops import Dropped


class Reader:
    """Hands out `data` from the front, and raises `Dropped(reason)` if it runs out."""

    __slots__ = ("_data", "_position", "_reason")

    def __init__(self, data: bytes, reason: str) -> None:
        self._data = data
        self._position = 0
        self._reason = reason

    @property
    def remaining(self) -> int:
        return len(self._data) - self._position

    def octet(self) -> int:
        try:
            value = self._data[self._position]
        except IndexError:
            raise Dropped(self._reason) from None
        self._position += 1
        return value

    def peek(self) -> int:
        value = self.octet()
        self._position -= 1
        return value

    def take(self, size: int) -> bytes:
        start = self._position
        self._position = end = start + size
        if end > len(self._data):
            raise Dropped(self._reason)
        return self._data[start:end]

    def rest(self) -> bytes:
        start, self._position = self._position, len(self._data)
        return self._data[start:]
