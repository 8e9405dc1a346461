from typing import NamedTuple


class Row(NamedTuple):
    measure: str
    ours: str
    reference: str = ""
    ratio: float | None = None

    def __str__(self) -> str:
        return self.format("" if self.ratio is None else f"{self.ratio:.3g}")

    def format(self, ratio: str) -> str:
        return f"| {self.measure:<62} | {self.ours:<22} | {self.reference:<20} | {ratio:<6} |"
