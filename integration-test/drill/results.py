"""The size of a drill, and the rows of its table."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scale:
    timed_calls: int
    outages: int
    keys: int
    reloads: int
    rules: int
    restart_rounds: int


FULL = Scale(timed_calls=1000, outages=3, keys=10_000_000, reloads=1000, rules=100_000, restart_rounds=3)
QUICK = Scale(timed_calls=100, outages=1, keys=100_000, reloads=50, rules=10_000, restart_rounds=1)

TABLE_HEAD = "| Check | Bound | Measured | Held |\n|---|--:|--:|---|"


@dataclass(frozen=True)
class Result:
    check: str
    bound: str
    measured: str
    held: bool

    def row(self) -> str:
        return f"| {self.check} | {self.bound} | {self.measured} | {'yes' if self.held else '**no**'} |"


def at_most(check: str, measured: float, bound: float, unit: str = "", decimals: int = 0) -> Result:
    return Result(check, f"{bound:,} {unit}".strip(), f"{measured:,.{decimals}f} {unit}".strip(), measured <= bound)
