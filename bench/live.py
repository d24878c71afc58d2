"""aic_apply_batches and aic_apply_best, each while pgbench writes the same tables."""

import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import harness
from harness import RULE_SET, WORKLOADS, Options, Result, connect, expect, scalar

# Each name's data, and the workload whose rules it takes.
SETUPS = {
    "live_orphans": ("orphans", "orphans"),
    "live_updates": ("updates", "updates"),
    "live_dirty": ("dirty", "orphans"),
}
NAMES = list(SETUPS)
CALLS = {"best": "SELECT aic_apply_best(%s)", "batches": "CALL aic_apply_batches(%s)"}
CLIENTS, TRANSACTIONS_A_SECOND = 4, 200

LONGEST_BATCH = """
    SELECT coalesce(extract(epoch FROM max(gap))::float8, 0)
    FROM (SELECT applied_at - lag(applied_at) OVER (ORDER BY id) AS gap FROM aic_log) gaps"""


@contextmanager
def traffic(database: str, rows: int) -> Iterator[list[float | None]]:
    """Runs pgbench meanwhile. The list gets each transaction's seconds, or None if it failed."""
    latencies: list[float | None] = []
    with TemporaryDirectory() as folder:
        script = WORKLOADS / "orphans/traffic.pgbench"
        load = [f"-c{CLIENTS}", f"-R{TRANSACTIONS_A_SECOND}", "-T86400", f"-Drows={rows}"]
        command = ["pgbench", "-nl", *load, f"-f{script}", database]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as pgbench:
            try:
                time.sleep(0.5)
                yield latencies
            finally:
                pgbench.send_signal(signal.SIGALRM)  # As when its time is up.
        expect("pgbench's exit status", pgbench.returncode, 0)

        for log in Path(folder).iterdir():
            for line in log.read_text().splitlines():
                _, _, elapsed, _, _, _, lag = line.split()
                latencies.append((int(elapsed) - int(lag)) / 1e6 if elapsed.isdigit() else None)


def repair(result: Result, template: str, call: str, options: Options) -> int:
    """Repairs a copy of the template, and returns the number of actions."""
    with harness.scratch_database("copy", template) as name, connect(name) as db:
        harness.audit(db)
        with traffic(name, options.rows) as latencies:
            result.add(call, harness.timed(db, CALLS[call], RULE_SET)[0])
        result.add(f"{call} wait", max(latency or 0 for latency in latencies))

        expect("violations left", harness.audit(db), 0)
        if call == "batches":
            expect("failed transactions", latencies.count(None), 0)
            result.add("batch", scalar(db, LONGEST_BATCH))
        return int(scalar(db, "SELECT count(*) FROM aic_log_actions"))


def measure(name: str, options: Options) -> list[Result]:
    result = Result(name)
    if options.baselines:
        return [result]

    data, rules = SETUPS[name]
    with result.recording_failure(), harness.scratch_database(name) as template:
        harness.load(template, WORKLOADS / data / "setup.sql", options.rows, options.seed)
        with connect(template) as db:
            harness.define_rules(db, WORKLOADS / rules / "rules.aic")

        for _ in range(options.repeat):
            best, batches = (repair(result, template, call, options) for call in CALLS)
            expect("actions in batches", batches, best)
            result.notes["actions"] = f"{best:,}"
    return [result]


def table(results: list[Result]) -> list[dict[str, str]]:
    return [
        {
            "workload": result.name,
            "actions": result.notes.get("actions", ""),
            "best ms": result.ms("best"),
            "batches ms": result.ms("batches"),
            "batches/best": result.ratio("batches", "best"),
            "wait beside best": result.ms("best wait"),
            "wait beside batches": result.ms("batches wait"),
            "longest batch": result.ms("batch"),
            "check": result.check(),
        }
        for result in results
    ]
