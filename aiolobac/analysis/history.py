"""The course of a survey over time, in a fixed number of spans however long it lasts."""

from dataclasses import dataclass

MAX_SPANS = 128
FIRST_WIDTH = 1 / 64


@dataclass(slots=True)
class Span:
    rotations: int = 0
    rotation_total: float = 0.0
    slowest_rotation: float = 0.0
    data_octets: float = 0.0
    other_octets: float = 0.0

    def __add__(self, other: "Span") -> "Span":
        return Span(
            self.rotations + other.rotations,
            self.rotation_total + other.rotation_total,
            max(self.slowest_rotation, other.slowest_rotation),
            self.data_octets + other.data_octets,
            self.other_octets + other.other_octets,
        )


class History:
    """Times are seconds from the first frame."""

    def __init__(self) -> None:
        self.width = FIRST_WIDTH
        self.spans: list[Span] = []

    def add_rotation(self, now: float, seconds: float) -> None:
        span = self._span(now)
        span.rotations += 1
        span.rotation_total += seconds
        span.slowest_rotation = max(span.slowest_rotation, seconds)

    def add_frame(self, start: float, end: float, octets: int, *, is_data: bool) -> None:
        """A long frame is spread over the spans that it covers."""
        self._span(end)
        first, last = int(start / self.width), int(end / self.width)
        for index in range(first, last + 1):
            part = float(octets)
            if first < last:
                overlap = min(end, (index + 1) * self.width) - max(start, index * self.width)
                part *= overlap / (end - start)
            if is_data:
                self.spans[index].data_octets += part
            else:
                self.spans[index].other_octets += part

    def _span(self, now: float) -> Span:
        while now >= MAX_SPANS * self.width:
            self.spans = [sum(self.spans[n : n + 2], Span()) for n in range(0, len(self.spans), 2)]
            self.width *= 2
        index = int(now / self.width)
        while len(self.spans) <= index:
            self.spans.append(Span())
        return self.spans[index]
