"""What Headgate's figures are held to. Most are ratios within one run, as absolute figures vary with the machine."""

from dataclasses import dataclass
from fractions import Fraction

from driver.markdown import print_head, print_row
from driver.rig import Figures
from driver.scenarios import FAR_MS, SCENARIOS

HEADGATE, EMPTY, REFERENCE = "Headgate", "empty handler", "reference"
LIMITADOR, CACHED_LIMITADOR = "Limitador", "Limitador, cached"
RELEASED = "Headgate, released"

# What a figure is divided by, where that is no other server's.
ROUND_TRIP, DESCRIPTORS = "the round trip", "the descriptors"

COLUMNS = {
    "server_us": "Server CPU, µs",
    "redis_us": "Redis CPU, µs",
    "total_us": "Both, µs",
    "commands": "Redis commands",
    "per_second": "Calls a second",
    "p50_us": "p50, µs",
    "p99_us": "p99, µs",
    "peak_mb": "Peak memory, MiB",
    "wrong": "Wrong",
}

# By scenario and server.
Results = dict[tuple[str, str], Figures]


@dataclass(frozen=True)
class Target:
    scenario: str
    column: str
    at_most: str
    ratio_to: str | None = None  # Without one, the target is absolute.
    of_scenario: str | None = None

    def measured(self, results: Results) -> float | None:
        own = results.get((self.scenario, HEADGATE), {}).get(self.column)
        if own is None or self.ratio_to is None:
            return own
        if self.ratio_to == ROUND_TRIP:
            return own / (FAR_MS * 1000)
        if self.ratio_to == DESCRIPTORS:
            return own / len(SCENARIOS[self.scenario].names)
        other = results.get((self.of_scenario or self.scenario, self.ratio_to), {}).get(self.column)
        return own / other if other else None


TARGETS = [
    Target("spread", "server_us", "1.4", EMPTY),
    Target("spread", "peak_mb", "2.5", EMPTY),
    Target("spread", "total_us", "1/8", REFERENCE),
    Target("spread", "total_us", "1/7", LIMITADOR),
    Target("spread", "total_us", "1/5", CACHED_LIMITADOR),
    Target("spread", "redis_us", "1/5", REFERENCE),
    Target("spread", "p99_us", "1/4", REFERENCE),
    Target("hot", "server_us", "1.3", EMPTY),
    Target("hot", "commands", "0.1"),
    Target("three", "server_us", "1.9", EMPTY),
    Target("memory", "server_us", "1.1", EMPTY),
    Target("quiet", "p50_us", "2.5", EMPTY),
    # The same cost, give or take the noise between two runs.
    Target("100000-rules", "server_us", "1.1", HEADGATE, "10-rules"),
    Target("10000-leases", "redis_us", "1.15", HEADGATE, "10-leases"),
    Target("far", "p50_us", "1.15", ROUND_TRIP),
    Target("far", "p99_us", "1.5", ROUND_TRIP),
    Target("gcra", "redis_us", "0.5", RELEASED),
    Target("sliding_window", "redis_us", "0.5", RELEASED),
    Target("sliding_log", "redis_us", "0.6", RELEASED),
    Target("gcra-hot", "redis_us", "0.2", RELEASED),
    Target("gcra-cluster", "redis_us", "0.8", RELEASED),
    *(Target(name, "commands", "1.2", DESCRIPTORS) for name in ("spread", "three")),
    *(Target(name, "total_us", "0.85", RELEASED) for name in ("spread", "three", "two-cores")),
    # No worse, as far as this benchmark can tell.
    *(Target(name, "total_us", "1.15", RELEASED) for name in ("hot", "memory", "stop")),
    Target("quiet", "p50_us", "1.15", RELEASED),
]


def print_targets(results: Results, wrong: float) -> None:
    """Leaves out the targets whose scenario or peer was not run."""
    print_head(["Scenario", "Headgate's figure", "As a ratio to"], ["At most", "Measured", "Met"])
    for target in TARGETS:
        if (measured := target.measured(results)) is None:
            continue
        shown = f"1/{1 / measured:.1f}" if "/" in target.at_most else f"{measured:.2f}"
        against = f"`{target.of_scenario}`" if target.of_scenario else target.ratio_to or ""
        met = "yes" if measured <= Fraction(target.at_most) else "**no**"
        print_row(f"`{target.scenario}`", COLUMNS[target.column], against, target.at_most, shown, met)
    print_row("all", "Wrong replies and failed calls", "", "0", f"{wrong:.0f}", "**no**" if wrong else "yes")
