"""A claim is a set of ranges for measured quantities. Its verdict follows from their intervals."""

import math
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from rlpo.studies.intervals import Estimate

HOLDS, FAILS, UNDECIDED = "holds", "does not hold", "cannot be told"
OURS = "not in the paper"
"""The source of a statement that a paper leaves open."""


@dataclass(frozen=True)
class Check:
    """One quantity, which the claim puts strictly between `above` and `below`."""

    quantity: str
    estimate: Estimate
    _: KW_ONLY
    above: float = -math.inf
    below: float = math.inf
    form: str = ".2f"

    @property
    def verdict(self) -> str:
        """Whether the whole interval is inside the range, outside it, or neither."""
        low, high = self.estimate.low, self.estimate.high
        if math.isnan(self.estimate.value):
            return UNDECIDED
        if self.above < low and high < self.below:
            return HOLDS
        return FAILS if high <= self.above or low >= self.below else UNDECIDED

    @property
    def claimed(self) -> str:
        """The range in words."""
        above, below = (self._bound(x) for x in (self.above, self.below))
        if math.isinf(self.below):
            return f"above {above}"
        return f"below {below}" if math.isinf(self.above) else f"{above} to {below}"

    @property
    def measured(self) -> str:
        """The estimate and its interval in words."""
        value, low, high = self.estimate.value, self.estimate.low, self.estimate.high
        if math.isnan(value):
            return "undefined"
        if low == high:
            return self._number(value)
        if not math.isfinite(high - low):
            return f"{self._number(value)} (too few data for an interval)"
        return f"{self._number(value)} ({self._number(low)} to {self._number(high)})"

    def _number(self, value: float) -> str:
        return re.sub(r"^-(?=[0.]+%?$)", "", format(value, self.form))

    def _bound(self, value: float) -> str:
        return f"{100 * value:g}%" if self.form.endswith("%") else f"{value:g}"


@dataclass(frozen=True)
class Claim:
    """A statement, where the paper makes it (or `OURS`), and all that must be so for it to hold."""

    statement: str
    source: str
    checks: Sequence[Check]

    @property
    def verdict(self) -> str:
        """It holds if every check does, and does not hold if any check fails."""
        verdicts = {check.verdict for check in self.checks}
        return FAILS if FAILS in verdicts else HOLDS if verdicts == {HOLDS} else UNDECIDED
