"""How long a large reconstruction still needs."""

import math
import time
from collections.abc import Callable

from palmjax.cli.runtime.terminal import Advance
from palmjax.solver.watching import Check

_ORDER = 2.0  # The gap falls about as this power of the steps.
_WARM = 0.6  # A solve that starts from the last one takes about this share of its steps.


def steps_left(check: Check) -> float:
    """
    >>> steps_left(Check(iterations=20, error=0.4, max_iter=2000, tol=0.1))
    20.0
    """
    most = check.max_iter - check.iterations
    if not (check.tol > 0 and math.isfinite(check.error)):
        return most
    return min(check.iterations * (max(check.error / check.tol, 1) ** (1 / _ORDER) - 1), most)


class Forecast:
    """Shows each check of a run of about so many ``solves``, with the time left once the pace is known."""

    def __init__(self, advance: Advance, solves: int, clock: Callable[[], float] = time.monotonic) -> None:
        self._advance, self._solves, self._clock = advance, solves, clock
        self._solve, self._last, self._steps, self._start = 0, math.inf, 0.0, 0.0

    def __call__(self, check: Check) -> None:
        is_new, now = check.iterations <= self._last, self._clock()
        if self._solve == 0:  # The time until now is mostly compilation.
            self._start = now
        else:
            self._steps += check.iterations - (0 if is_new else self._last)
        self._solve, self._last = self._solve + is_new, check.iterations
        detail = f"solve {self._solve}, step {check.iterations:.0f}, gap {check.error:.2g}"
        if self._steps:
            left = steps_left(check)
            left += max(self._solves - self._solve, 0) * _WARM * (check.iterations + left)
            minutes, seconds = divmod(round(left * (now - self._start) / self._steps), 60)
            detail += f"; about {minutes}:{seconds:02} left"
        self._advance(0, detail)
