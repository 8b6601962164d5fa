"""Exact counts of what a study asks of the true model."""

from collections.abc import Iterable

from ..errors import BudgetSpent
from ..result import Calls


class Ledger:
    """Stored points are counted once by key in each phase; bulk samples, which never repeat, by number."""

    def __init__(self, budget: int | None) -> None:
        self.budget = budget
        self.new = self.cached = self.reused = self.failed = 0
        self._phase = "optimization"
        self._keys: dict[str, set[str]] = {"optimization": set(), "verification": set()}
        self._bulk = {"optimization": 0, "verification": 0}
        self._seen: set[str] = set()

    @property
    def remaining(self) -> float:
        return float("inf") if self.budget is None else self.budget - len(self._seen) - sum(self._bulk.values())

    @property
    def spent(self) -> bool:
        """As good as nothing is left. A sample with interval variables can take several calls."""
        return self.budget is not None and self.remaining < max(1, self.budget / 1000)

    @property
    def complaint(self) -> str:
        return f"the budget of {self.budget:,} calls ran out; raise --max-calls to go on"

    def _afford(self, count: int) -> None:
        if count > self.remaining:
            raise BudgetSpent(self.complaint)

    def ask(self, keys: Iterable[str]) -> None:
        asked = set(keys)
        self._afford(len(asked - self._seen))
        self._seen |= asked
        self._keys[self._phase] |= asked

    def ask_bulk(self, count: int) -> None:
        self._afford(count)
        self._bulk[self._phase] += count

    def fix_design(self) -> None:
        self._phase = "verification"

    def reopen_design(self) -> None:
        """The design will move again, so what was spent on checking it was part of finding the final one."""
        self._keys["optimization"] |= self._keys["verification"]
        self._bulk["optimization"] += self._bulk["verification"]
        self._keys["verification"], self._bulk["verification"], self._phase = set(), 0, "optimization"

    def calls(self) -> Calls:
        spent = [len(self._keys[phase]) + self._bulk[phase] for phase in ("optimization", "verification")]
        return Calls(spent[0], spent[1], self.new, self.cached, self.reused, self.failed)
