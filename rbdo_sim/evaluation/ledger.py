"""Exact counts of what a study asks of its true models."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

from ..errors import BudgetSpent
from ..result import Calls
from ..study.definition import Definition
from ..study.models import BoundModel

Phase = Literal["optimization", "verification"]


class Account:
    """One model's. Stored points are counted once by key in each phase; bulk samples, which never repeat, by number."""

    def __init__(self) -> None:
        self.new = self.cached = self.reused = self.failed = 0
        self.keys: dict[Phase, set[str]] = {"optimization": set(), "verification": set()}
        self.bulk: dict[Phase, int] = {"optimization": 0, "verification": 0}
        self.seen: set[str] = set()

    @property
    def asked(self) -> int:
        return len(self.seen) + sum(self.bulk.values())


def _total(accounts: Iterable[Account], rounds: int) -> Calls:
    some = list(accounts)
    return Calls(
        optimization=sum(len(a.keys["optimization"]) + a.bulk["optimization"] for a in some),
        verification=sum(len(a.keys["verification"]) + a.bulk["verification"] for a in some),
        new=sum(a.new for a in some),
        cached=sum(a.cached for a in some),
        reused=sum(a.reused for a in some),
        failed=sum(a.failed for a in some),
        rounds=rounds,
    )


class Ledger:
    """Beside an expensive model, a cheap one is left out of the totals and of the budget, which it would swamp."""

    def __init__(self, definition: Definition, budget: int | None) -> None:
        self.budget = budget
        self.accounts = {model: Account() for model in definition.models}
        self._charged = {
            model: self.accounts[model] for model in definition.models if definition.cheap or not model.cheap
        }
        self._dearest_sample = len({model.name for model in self._charged}) * len(definition.constants)
        self._phase: Phase = "optimization"
        self.rounds = 0
        self._rounds_of: Counter[str | None] = Counter()  # by a model's name, those that it has had runs in
        self._in_round: set[str | None] = set()
        self.promised = 0  # calls that fed models are about to ask for, at points whose feeders are being run

    def charges(self, model: BoundModel) -> bool:
        return model in self._charged

    @property
    def asked(self) -> int:
        return sum(account.asked for account in self._charged.values())

    @property
    def remaining(self) -> float:
        return float("inf") if self.budget is None else self.budget - self.asked

    @property
    def spent(self) -> bool:
        """As good as nothing is left. A sample with interval variables can take several calls."""
        return self.budget is not None and self.remaining < max(self._dearest_sample, self.budget / 1000)

    @property
    def complaint(self) -> str:
        return f"the budget of {self.budget:,} calls ran out; raise --max-calls to go on"

    def _afford(self, model: BoundModel, count: int) -> None:
        if self.charges(model) and count > self.remaining:
            raise BudgetSpent(self.complaint)

    def _join_round(self, model: BoundModel) -> None:
        """A cheap model's runs are made at once, as a round of their own."""
        if model.takes_batches:
            return
        if self.charges(model) and not self._in_round:
            self.rounds += 1
        if model.name not in self._in_round:
            self._rounds_of[model.name] += 1
        if not model.cheap:
            self._in_round.add(model.name)

    def end_round(self) -> None:
        self._in_round.clear()

    def ask(self, model: BoundModel, keys: Iterable[str]) -> bool:
        """True if the study had not asked for them all before."""
        asked, account = set(keys), self.accounts[model]
        new = len(asked - account.seen)
        self._afford(model, new)
        if new:
            self._join_round(model)
        account.seen |= asked
        account.keys[self._phase] |= asked
        return new > 0

    def ask_bulk(self, model: BoundModel, count: int) -> None:
        self._afford(model, count)
        self.accounts[model].bulk[self._phase] += count
        self._join_round(model)

    def fix_design(self) -> None:
        self._phase = "verification"

    def reopen_design(self) -> None:
        """The design will move again, so what was spent on checking it was part of finding the final one."""
        self._phase = "optimization"
        for account in self.accounts.values():
            account.keys["optimization"] |= account.keys["verification"]
            account.bulk["optimization"] += account.bulk["verification"]
            account.keys["verification"], account.bulk["verification"] = set(), 0

    def calls(self) -> Calls:
        names = dict.fromkeys(model.name for model in self.accounts if model.name)
        by_model = {
            name: _total((a for model, a in self.accounts.items() if model.name == name), self._rounds_of[name])
            for name in names
        }
        return replace(_total(self._charged.values(), self.rounds), by_model=by_model)
