"""What a network was trained for, and the error for an operator outside it."""

from typing import NamedTuple

MARGIN = 1.1
"""How far, as a factor, a ratio may lie outside the trained range."""


class Scope(NamedTuple):
    """The range of measurements per unknown in training, and the kinds of operator, if named."""

    lowest: float
    highest: float
    kinds: tuple[str, ...] = ()

    def __str__(self) -> str:
        if self == ANY:
            return "any operator"
        low, high = (f"{100 * end:.3g}" for end in (self.lowest, self.highest))
        ratios = f"a ratio of {low} %" if low == high else f"ratios from {low} to {high} %"
        return f"{' or '.join(self.kinds)} sensing at {ratios}" if self.kinds else f"operators with {ratios}"

    def covers(self, ratio: float, kind: str | None = None) -> bool:
        """Whether it serves that ratio, and that kind of operator where both kinds are known."""
        is_known = kind is None or not self.kinds or kind in self.kinds
        return is_known and self.lowest / MARGIN <= ratio <= self.highest * MARGIN

    def check(self, ratio: float, kind: str | None = None) -> None:
        """Refuse an operator that it does not cover."""
        if not self.covers(ratio, kind):
            given = f"a ratio of {100 * ratio:.3g} %" if self.covers(self.lowest, kind) else f"{kind} sensing"
            raise ValueError(
                f"this network was trained for {self}, not for {given}; "
                "use the classical solver, or train a network for it"
            )


ANY = Scope(0.0, 1e300)
"""That of a network that was trained on a mixture of instruments. JSON has no infinity."""
