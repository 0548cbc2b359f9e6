"""What Headgate's figures are held to. All are ratios within one run, as absolute figures vary with the machine."""

from dataclasses import dataclass
from fractions import Fraction

from driver.markdown import print_head, print_row
from driver.rig import Figures
from driver.scenarios import FAR_MS, SCENARIOS

HEADGATE, EMPTY, REFERENCE = "Headgate", "empty handler", "reference"
LIMITADOR, CACHED_LIMITADOR = "Limitador", "Limitador, cached"
RELEASED = "Headgate, released"

# What a figure is divided by, where that is no other server's.
ROUND_TRIP = "the round trip"

COLUMNS = {
    "instructions": "Instructions",
    "server_us": "Server CPU, µs",
    "redis_us": "Redis CPU, µs",
    "total_us": "Both, µs",
    "commands": "Redis commands",
    "per_second": "Calls a second",
    "p50_us": "p50, µs",
    "p99_us": "p99, µs",
    "peak_mb": "Peak memory, MiB",
    "start_ms": "CPU to start, ms",
    "wrong": "Wrong",
}

# By scenario and server.
Results = dict[tuple[str, str], Figures]


@dataclass(frozen=True)
class Target:
    scenario: str
    column: str
    at_most: str
    ratio_to: str

    def measured(self, results: Results) -> float | None:
        own = results.get((self.scenario, HEADGATE), {}).get(self.column)
        if own is None:
            return None
        if self.ratio_to == ROUND_TRIP:
            return own / (FAR_MS * 1000)
        other = results.get((self.scenario, self.ratio_to), {}).get(self.column)
        return own / other if other else None


_OWN_TARGETS = [
    Target("spread", "instructions", "0.88", RELEASED),
    Target("three", "instructions", "0.83", RELEASED),
    Target("gcra-cluster", "redis_us", "0.7", RELEASED),
    Target("10-leases", "redis_us", "0.7", RELEASED),
    *(Target(name, "p50_us", "1.15", ROUND_TRIP) for name in ("far", "far-stop")),
    *(Target(name, "p99_us", "1.5", ROUND_TRIP) for name in ("far", "far-stop")),
    Target("stop", "total_us", "1.15", RELEASED),
    Target("stop", "redis_us", "1.5", RELEASED),
    Target("100000-rules", "start_ms", "0.6", RELEASED),
    Target("100000-rules", "peak_mb", "0.75", RELEASED),
    Target("spread", "peak_mb", "2.5", EMPTY),
    Target("spread", "total_us", "1/10", REFERENCE),
    Target("spread", "total_us", "1/8", LIMITADOR),
    Target("quiet", "p50_us", "1.15", RELEASED),
]
_OTHER_SCENARIOS = [name for name in SCENARIOS if all(target.scenario != name for target in _OWN_TARGETS)]
# The others are to be no worse, as far as this benchmark can tell.
TARGETS = _OWN_TARGETS + [Target(name, "total_us", "1.15", RELEASED) for name in _OTHER_SCENARIOS]


def print_targets(results: Results, wrong: float) -> None:
    """Leaves out the targets whose scenario or peer was not run."""
    print_head(["Scenario", "Headgate's figure", "As a ratio to"], ["At most", "Measured", "Met"])
    for target in TARGETS:
        if (measured := target.measured(results)) is None:
            continue
        shown = f"1/{1 / measured:.1f}" if "/" in target.at_most else f"{measured:.2f}"
        met = "yes" if measured <= Fraction(target.at_most) else "**no**"
        print_row(f"`{target.scenario}`", COLUMNS[target.column], target.ratio_to, target.at_most, shown, met)
    print_row("all", "Wrong replies and failed calls", "", "0", f"{wrong:.0f}", "**no**" if wrong else "yes")
