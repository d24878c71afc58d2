"""What enforcing two referential rules costs on clean data, against native deferred keys."""

import re
import subprocess
from statistics import median

import psycopg

import harness
from harness import RULE_SET, WORKLOADS, CheckError, Connection, Options, Result, expect, scalar

NAMES = ["commit", "commit_scaling"]
BASELINES = ["none", "native", "trigger"]
AIC_MODES = ["reject", "repair"]
BULK_ORDERS = 100_000
VIOLATIONS = [
    "INSERT INTO orders (customer_id, placed) VALUES (-1, current_date)",
    "INSERT INTO order_lines (order_id, product_id, quantity) VALUES (-1, 1, 1)",
]


def enforce(db: Connection, mode: str) -> None:
    if mode in AIC_MODES:
        harness.define_rules(db, WORKLOADS / "orphans/rules.aic")
        # An order without a customer has two repairs of one action each.
        db.execute("SELECT aic_enforce(%s, %s, on_tie => 'first')", [RULE_SET, mode])
    elif mode != "none":
        db.execute((WORKLOADS / f"commit/{mode}.sql").read_text())


def bulk(db: Connection, customers: int) -> float:
    """Seconds for one large transaction, its commit included."""
    insert = f"""
        INSERT INTO orders (customer_id, placed)
        SELECT 1 + abs(hashint4(i) % {customers}), current_date
        FROM generate_series(1, {BULK_ORDERS}) i
    """
    return harness.timed(db, insert)[0]


def pgbench(database: str, clients: int, customers: int, options: Options) -> tuple[int, float]:
    """The number of committed transactions, and the seconds from one commit to the next."""
    command = ["pgbench", "--no-vacuum", "--protocol=prepared", "--max-tries=10"]
    command += [f"--client={clients}", f"--jobs={clients}", f"--time={options.seconds}"]
    command += [f"--random-seed={abs(options.seed)}", f"--define=customers={customers}"]
    command += [f"--file={WORKLOADS / 'commit/order.pgbench'}", database]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    match = re.search(r"actually processed: (\d+).*tps = ([\d.]+)", done.stdout, re.DOTALL)
    if done.returncode or not match:
        raise CheckError(f"pgbench failed:\n{done.stderr}")
    return int(match[1]), 1 / float(match[2])


def check_enforcement(db: Connection, mode: str) -> None:
    """A violation of either rule must be refused or, in repair mode, repaired."""
    for statement in VIOLATIONS:
        try:
            db.execute(statement)
            refused = False
        except psycopg.IntegrityError:
            refused = True
        expect("violation refused", refused, mode != "repair")
    expect("violations left", db.execute((WORKLOADS / "orphans/find.sql").read_text()).rowcount, 0)
    if mode in AIC_MODES:
        expect("aic_audit", harness.audit(db), 0)


def one_round(template: str, options: Options, result: Result) -> None:
    """Measures one mode on a fresh copy of the data."""
    mode = result.name
    with harness.scratch_database(mode, template) as database, harness.connect(database) as db:
        customers = scalar(db, "SELECT max(id) FROM customers")
        orders = scalar(db, "SELECT count(*) FROM orders") + BULK_ORDERS
        lines = scalar(db, "SELECT count(*) FROM order_lines")
        enforce(db, mode)
        db.execute("CHECKPOINT")
        result.add("bulk", bulk(db, customers))
        for case, clients in (("1 client", 1), ("2 clients", 2)):
            committed, seconds = pgbench(database, clients, customers, options)
            result.add(case, seconds)
            orders += committed
            lines += 3 * committed
        expect("orders", scalar(db, "SELECT count(*) FROM orders"), orders)
        expect("order lines", scalar(db, "SELECT count(*) FROM order_lines"), lines)
        if mode != "none":
            check_enforcement(db, mode)


def compare(baselines: list[str], rows: int, options: Options) -> list[Result]:
    modes = baselines if options.baselines else baselines + AIC_MODES
    results = [Result(mode, notes={"rows": f"{rows:,}"}) for mode in modes]
    with harness.scratch_database("commit") as template:
        harness.load(template, WORKLOADS / "commit/setup.sql", rows, options.seed)
        for result in results * options.repeat:
            if not result.error:
                with result.recording_failure():
                    one_round(template, options, result)
    return results


def measure(name: str, options: Options) -> list[Result]:
    if name == "commit":
        return compare(BASELINES, options.rows, options)
    sizes = (options.rows // 10, options.rows * 10)
    return [result for rows in sizes for result in compare(["native"], rows, options)]


def table(results: list[Result]) -> list[dict[str, str]]:
    natives = {result.notes["rows"]: result for result in results if result.name == "native"}
    rows = []
    for result in results:
        row = {"mode": result.name, "rows": result.notes["rows"]}
        for case in ("1 client", "2 clients", "bulk"):
            own, native = result.samples.get(case), natives[row["rows"]].samples.get(case)
            if case == "bulk":
                row["bulk ms"] = result.ms(case)
            else:
                row[f"{case} tps"] = f"{1 / median(own):,.0f}" if own else ""
            row[f"{case} time/native"] = (
                f"{median(own) / median(native):.2f}" if own and native else ""
            )
        rows.append(row | {"check": result.check()})
    return rows
