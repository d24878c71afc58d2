"""Times pg_aic beside hand-written SQL, clingo and foreign keys, and checks every answer.

It uses the server of the PG* variables, as a superuser, in databases of its own.
bench/README.md describes the benchmarks.
"""

import argparse
import json
import sys
from dataclasses import asdict
from pathlib import Path

import commits
import harness
import live
import programs
import ratios
import repairs
from harness import Options, Result

SUITES = [
    (repairs.NAMES, repairs.measure, repairs.table),
    (live.NAMES, live.measure, live.table),
    (programs.NAMES, programs.measure, programs.table),
    (ratios.NAMES, ratios.measure, ratios.table),
    (commits.NAMES, commits.measure, commits.table),
]
NAMES = [name for names, _, _ in SUITES for name in names]
OUTSIDE = Path(__file__).resolve().parents[2] / "shared"


def parse_arguments() -> tuple[list[str], bool, Options]:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help=f"any of {', '.join(NAMES)} (all but the last)")
    add("--rows", type=int, default=1_000_000, help="rows over all tables (%(default)s)")
    add("--seed", type=int, default=1, help="seed of the generated data (%(default)s)")
    add("--repeat", type=int, default=3, help="rounds for each median (%(default)s)")
    add("--seconds", type=int, default=3, help="length of each pgbench run (%(default)s)")
    add("--time-limit", type=float, default=120, help="seconds for one attempt (%(default)s)")
    add("--clingo", action="store_true", help="also give the table workloads to clingo, once")
    add("--baselines", action="store_true", help="leave out pg_aic")
    add("--outside", type=Path, default=OUTSIDE, help="folder of the public data (../shared)")
    add("--json", action="store_true", help="print JSON, with every sample in seconds")
    arguments = vars(parser.parse_args())
    names, as_json = arguments.pop("names") or NAMES[:-1], arguments.pop("json")
    options = Options(**arguments)
    if unknown := set(names) - set(NAMES):
        parser.error(f"unknown benchmark: {', '.join(sorted(unknown))}")
    if options.rows < 10_000 or min(options.repeat, options.seconds) < 1:
        parser.error("--rows must be at least 10000, and --repeat and --seconds at least 1")
    return names, as_json, options


def main() -> int:
    wanted, as_json, options = parse_arguments()
    everything: list[Result] = []
    for names, measure, table in SUITES:
        results = [result for name in names if name in wanted for result in measure(name, options)]
        if results and not as_json:
            harness.print_table(table(results))
        everything += results
    if as_json:
        report = {"rows": options.rows, "seed": options.seed}
        print(json.dumps(report | {"results": list(map(asdict, everything))}, indent=2))
    return int(any(result.error for result in everything))


if __name__ == "__main__":
    sys.exit(main())
