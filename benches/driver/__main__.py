"""Measures Headgate, and prints Markdown. The server gets one core; the load, Redis and Envoy share another."""

import argparse
import sys
from pathlib import Path

from driver import algorithms, burst_chart, compare, listing
from driver.binaries import build_generator, build_headgate
from driver.machine import describe_machine, leave_the_server_core
from driver.rig import Rig
from driver.scenarios import SCENARIOS


def existing(text: str) -> Path:
    if not Path(text).is_file():
        raise argparse.ArgumentTypeError(f"{text} is not a file")
    return Path(text).absolute()


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("scripts/bench", description=__doc__)
    parser.add_argument(
        "mode",
        nargs="?",
        default="compare",
        choices=["compare", "algorithms", "listing", "chart"],
        help="compare (the default): each scenario against the empty handler and the peers; "
        "algorithms: the cost and memory of each; listing: a million counters; "
        "chart: draw what each admits under a burst",
    )
    for name, what in {
        "headgate": "this server, instead of a release build",
        "generator": "this build of benches/load, instead of a release build",
        "released": "an earlier Headgate, built with the same optimizations, to compare with",
        "reference": "envoyproxy/ratelimit, to compare with",
        "limitador": "limitador-server, to compare with",
    }.items():
        parser.add_argument(f"--{name}", type=existing, metavar="BINARY", help=what)
    parser.add_argument("--scenario", choices=SCENARIOS, action="append", help="only this one; may be repeated")
    parser.add_argument("--rounds", type=int, default=3, help="each figure is the median of this many (default: 3)")
    parser.add_argument("--least", action="store_true", help="take each figure's best round, not its median")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of calls and keys (default: 1)")
    parser.add_argument("--svg", type=Path, default=burst_chart.IN_DOCS, help="where the chart goes")
    options = parser.parse_args()
    if options.rounds < 1 or options.scale <= 0:
        parser.error("--rounds and --scale must be above 0")
    return options


def main() -> None:
    options = parse_options()
    if options.mode == "chart":
        burst_chart.draw(options.headgate or build_headgate(), options.svg)
        return
    # In this order, as building a benchmark also builds the server, with the features that only tests use.
    generator = options.generator or build_generator()
    rig = Rig(generator, options.headgate or build_headgate(), options.rounds, options.scale, options.least)
    print(describe_machine(), end="\n\n", flush=True)
    leave_the_server_core()
    if options.mode == "algorithms":
        wrong = algorithms.report(rig)
    elif options.mode == "listing":
        wrong = listing.report(rig)
    else:
        peers = compare.Peers(options.released, options.reference, options.limitador)
        wrong = compare.report(rig, options.scenario or list(SCENARIOS), peers)
    if wrong:
        sys.exit("Headgate failed calls, gave wrong replies or did not finish.")


if __name__ == "__main__":
    main()
