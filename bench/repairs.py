"""aic_repairs and aic_apply_best on tables, against hand-written SQL and clingo."""

import re
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import asp
import harness
from harness import RULE_SET, WORKLOADS, Connection, Options, Result, expect, scalar, timed

# Each workload, and the one whose files it takes where it has none of its own.
BASES = {
    "orphans": None,
    "duplicates": None,
    "choices": None,
    "cascade": None,
    "clique": "choices",
    "hospital": None,
    "dirty": "orphans",
    "deep": "cascade",
    "orphans_unindexed": "orphans",
    "duplicates_unindexed": "duplicates",
    "cascade_unindexed": "cascade",
    "updates": "orphans",
    "native": None,
    "tenants": None,
    "partitions": None,
    "counters": None,
    "quota": None,
    "newest": "quota",
    "latest": "quota",
    "merge": None,
    "majority": None,
    "chained": None,
    "leads": None,
    "sole_leads": "leads",
    "caseless": None,
    "bookings": None,
    "cells": "hospital",
}
NAMES = list(BASES)
OUTSIDE = ["hospital", "cells"]
# Voting by majority, rule after rule, mends `hospital` by changing this many cells.
CELLS_BY_VOTE = 475

REPAIRS = f"SELECT aic_repairs('{RULE_SET}', 'justified', 1)"
APPLY = f"SELECT aic_apply_best('{RULE_SET}')"
CHANGES = """
    SELECT sum(n_tup_ins + n_tup_upd + n_tup_del)::bigint FROM pg_stat_xact_user_tables
    WHERE relid = ANY (%s::regclass[])
"""


@dataclass
class Workload:
    folders: list[Path]

    def path(self, name: str) -> Path:
        paths = [folder / name for folder in self.folders]
        return next(filter(Path.exists, paths), paths[0])

    def text(self, name: str) -> str:
        return self.path(name).read_text() if self.path(name).exists() else ""


@contextmanager
def rolled_back(db: Connection) -> Iterator[None]:
    """Undoes the block, then clears its dead tuples and restores the visibility map."""
    with db.transaction(force_rollback=True):
        yield
    db.execute("VACUUM (FREEZE, INDEX_CLEANUP ON)")


def find(db: Connection, workload: Workload) -> tuple[float, int]:
    """The time of find.sql, and the number of its rows."""
    with db.transaction(force_rollback=True):
        seconds, cursor = timed(db, workload.text("prelude.sql") + workload.text("find.sql"))
    while cursor.nextset():
        pass
    return seconds, cursor.rowcount


def time_change(db: Connection, query: str) -> float:
    with rolled_back(db):
        return timed(db, query)[0]


def rows_changed(db: Connection, workload: Workload, tables: list[str], query: str) -> int:
    """Checks that the query leaves no violation. The count includes native cascades."""
    with rolled_back(db):
        before = scalar(db, CHANGES, tables)
        db.execute(query)
        changed: int = scalar(db, CHANGES, tables) - before
        expect("rows of find.sql after the repair", find(db, workload)[1], 0)
        if query == APPLY:
            expect("aic_audit after the repair", harness.audit(db), 0)
    return changed


def time_repairs(db: Connection, cost: int, result: Result) -> float:
    seconds, cursor = timed(db, REPAIRS)
    expect("repairs returned", cursor.rowcount, 1)
    [(repair,)] = cursor.fetchall()
    expect("cost and actions of the repair", (repair["cost"], len(repair["actions"])), (cost, cost))
    if not repair["optimal"]:
        result.notes["check"] = "unproven"
    return seconds


def private_mib(process: Path) -> float:
    match = re.search(r"RssAnon:\s*(\d+)", (process / "status").read_text())
    return int(match[1]) / 1024 if match else 0.0


def memory_growth(database: str, time_limit: float) -> str:
    """The peak growth of a fresh backend's private memory in aic_repairs, if it is local."""
    with harness.connect(database, time_limit) as db, ThreadPoolExecutor(1) as pool:
        process = Path("/proc", str(db.info.backend_pid))
        if not process.exists() or database not in (process / "cmdline").read_text():
            return ""
        start = peak = private_mib(process)
        call = pool.submit(db.execute, REPAIRS)
        while wait([call], timeout=0.002).not_done:
            peak = max(peak, private_mib(process))
        call.result()
        return f"{max(peak, private_mib(process)) - start:.1f}"


def time_clingo(database: str, workload: Workload, cost: int, limit: float, result: Result) -> None:
    """Exports, grounds and solves to a proven optimum, once."""
    with tempfile.NamedTemporaryFile("r") as facts:
        start = time.perf_counter()
        harness.psql(database, workload.path("export.sql"), "-o", facts.name)
        export = time.perf_counter() - start
        answer = asp.optimize(workload.text("repair.lp") + facts.read(), limit)
    if answer:
        expect("clingo's cost", answer.cost, cost)
    else:
        result.timed_out.append("clingo")
    result.add("clingo", export + (answer.seconds if answer else limit))


def check_apply(db: Connection, workload: Workload, tables: list[str], cost: int) -> None:
    harness.define_rules(db, workload.path("rules.aic"))
    expect("aic_audit finds violations", harness.audit(db) > 0, True)
    expect("rows changed", rows_changed(db, workload, tables, APPLY), cost)


def cost_of_cells(db: Connection, workload: Workload, tables: list[str]) -> int:
    """No optimum is known, so the repair must leave no violation and be as good as voting."""
    harness.define_rules(db, workload.path("cells.aic"))
    rows_changed(db, workload, tables, APPLY)

    cost: int = scalar(db, REPAIRS)["cost"]
    expect(f"{cost} cells are at most {CELLS_BY_VOTE}", cost <= CELLS_BY_VOTE, True)
    return cost


def compare(workload: Workload, options: Options, result: Result) -> None:
    with (
        harness.scratch_database(result.name) as database,
        harness.connect(database, options.time_limit) as db,
    ):
        tables = harness.load(database, workload.path("setup.sql"), options.rows, options.seed)
        expect("find.sql finds violations", find(db, workload)[1] > 0, True)
        contenders = {"find": lambda: find(db, workload)[0]}
        fix = workload.text("prelude.sql") + workload.text("fix.sql")
        if fix:
            contenders["fix"] = partial(time_change, db, fix)

        if result.name == "cells":
            cost = cost_of_cells(db, workload, tables)
        elif fix:
            cost = rows_changed(db, workload, tables, fix)
        else:
            cost = int(workload.text("expected_cost"))
        result.notes["cost"] = str(cost)

        if not options.baselines:
            if result.name != "cells":
                check_apply(db, workload, tables, cost)
            result.notes["MiB"] = memory_growth(database, options.time_limit)
            contenders["repairs"] = partial(time_repairs, db, cost, result)
            contenders["apply"] = partial(time_change, db, APPLY)
        result.alternate(contenders, options.repeat)
        if options.clingo and workload.text("repair.lp") and result.name != "cells":
            time_clingo(database, workload, cost, options.time_limit, result)


def measure(name: str, options: Options) -> list[Result]:
    if name == "cells" and options.baselines:
        return []
    result = Result(name)
    home = options.outside / "bench" if name in OUTSIDE else WORKLOADS
    workload = Workload([home / folder for folder in (name, BASES[name]) if folder])
    if not workload.path("setup.sql").exists():
        result.notes["check"] = "no data"
        return [result]
    with result.recording_failure():
        compare(workload, options, result)
    return [result]


def table(results: list[Result]) -> list[dict[str, str]]:
    return [
        {
            "workload": result.name,
            "cost": result.notes.get("cost", ""),
            **{f"{key} ms": result.ms(key) for key in ("find", "fix", "repairs", "apply")},
            "repairs/find": result.ratio("repairs", "find"),
            "apply/fix": result.ratio("apply", "fix"),
            "MiB": result.notes.get("MiB", ""),
            "clingo ms": result.ms("clingo"),
            "repairs/clingo": result.ratio("repairs", "clingo"),
            "check": result.check(),
        }
        for result in results
    ]
