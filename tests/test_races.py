"""Random concurrent transactions against enforced rule sets.

Clients fight over a few keys. Meanwhile a checker asks, in plain SQL and in one snapshot, whether
a rule is violated, and whether the tables hold exactly what the clients wrote and the log says.
The seed fixes each client's statements, but not their interleaving.
"""

from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from random import Random

import psycopg
import pytest

from race_scenarios import SCENARIOS, Scenario, Table, random_scenario
from servers import Connection, Database, seeds

CLIENTS = 4
TRANSACTIONS = 50
LEVELS = ["READ COMMITTED", "READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]
# A broken rule, a duplicate key, a serialization failure and a deadlock.
EXPECTED = ["23000", "23505", "40001", "40P01"]
CHECKING = ("COMMIT", "PREPARE", "SET CONSTRAINTS")
SESSION = "-c statement_timeout=120s -c deadlock_timeout=20ms -c jit=off"

# The ledger gets only the clients' own changes, since a repair runs inside a trigger.
LEDGER = """
    CREATE TABLE receipts (id text PRIMARY KEY);
    CREATE TABLE ledger ("table" text, old_row jsonb, new_row jsonb);
    CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO ledger VALUES ('public.' || TG_ARGV[0], to_jsonb(OLD), to_jsonb(NEW));
        RETURN NULL;
    END $$"""
WATCH = """
    INSERT INTO ledger SELECT 'public.{0}', NULL, to_jsonb(t) FROM {0} t;
    CREATE TRIGGER note AFTER INSERT OR UPDATE OR DELETE ON {0}
    FOR EACH ROW WHEN (pg_trigger_depth() = 0) EXECUTE FUNCTION note('{0}')"""
UNACCOUNTED = """
    WITH changes AS (
        SELECT old_row, new_row FROM ledger WHERE "table" = 'public.{0}'
        UNION ALL SELECT old_row, new_row FROM aic_log_actions WHERE "table" = 'public.{0}'
        UNION ALL SELECT to_jsonb(t), NULL FROM {0} t)
    SELECT ('{0}', content, sum(sign))
    FROM changes, LATERAL (VALUES (old_row, -1), (new_row, 1)) v(content, sign)
    WHERE content IS NOT NULL GROUP BY content HAVING sum(sign) <> 0"""


def literal(value: str | None) -> str:
    return "NULL" if value is None else f"'{value}'"


@dataclass
class Client:
    db: Connection
    random: Random
    scenario: Scenario
    name: str
    outcomes: Counter[str] = field(default_factory=Counter)
    committed: set[str] = field(default_factory=set)

    def run(self) -> None:
        with self.db:
            for number in range(TRANSACTIONS):
                receipt = f"{self.name}-{number}"
                self.outcomes[self.attempt(receipt, list(self.transaction(receipt)))] += 1

    def attempt(self, receipt: str, script: list[str]) -> str:
        for statement in script:
            try:
                self.send(statement)
            except psycopg.Error as error:
                state = str(error.sqlstate)
                expected = state in [*EXPECTED, *self.scenario.refusals]
                repair_collided = state == "23505" and statement.startswith(CHECKING)
                if not expected or repair_collided:
                    raise AssertionError(f"{state} {error}\nin " + ";\n".join(script)) from error
                self.db.execute("ROLLBACK")
                return state
        if script[-1].startswith("ROLLBACK"):
            return "rolled back"
        self.committed.add(receipt)
        return "committed"

    def send(self, statement: str) -> None:
        command, _, data = statement.partition("\n")
        if command.startswith("COPY"):
            with self.db.cursor().copy(command) as copy:
                copy.write(data)
        else:
            self.db.execute(command)

    def transaction(self, receipt: str) -> Iterator[str]:
        """Its pauses come after checks, where a missing lock would let another commit slip by."""
        random, savepoints = self.random, 0
        pause = f"SELECT pg_sleep({random.choice([0, 0.002, 0.005])})"
        yield f"BEGIN ISOLATION LEVEL {random.choice(LEVELS)}"
        yield f"INSERT INTO receipts VALUES ('{receipt}')"
        for _ in range(random.choice([1, 1, 2, 3, 5])):
            yield self.write(random.choice(self.scenario.tables))
            match random.randrange(12):
                case 0 | 1:
                    savepoints += 1
                    yield f"SAVEPOINT s{savepoints}"
                case 2 | 3 | 4 | 5 if savepoints:
                    if random.random() < 0.3:
                        yield "SET CONSTRAINTS ALL IMMEDIATE"
                    savepoints = random.randrange(savepoints)
                    yield f"{random.choice(['ROLLBACK TO', 'RELEASE'])} s{savepoints + 1}"
                case 6:
                    yield "SET CONSTRAINTS ALL IMMEDIATE"
                case 7:
                    yield "SET CONSTRAINTS ALL DEFERRED"
        ending = "ROLLBACK" if random.random() < 0.05 else "COMMIT"
        match random.randrange(4):
            case 0:
                yield from [f"PREPARE TRANSACTION '{receipt}'", pause]
                yield f"{ending} PREPARED '{receipt}'"
            case 1:
                yield from ["SET CONSTRAINTS ALL IMMEDIATE", pause, ending]
            case _:
                yield ending

    def write(self, table: Table) -> str:
        random, name, columns = self.random, table.name, ", ".join(table.columns)
        row = {column: random.choice(values) for column, values in table.columns.items()}
        values = ", ".join(map(literal, row.values()))
        column, other = random.choices(list(row), k=2)
        change = f"{column} = {literal(row[column])}"
        one = f"id = {random.choice(table.columns['id'])}"
        some = f"{other} = {literal(random.choice(table.columns[other]))}"
        insert = f"INSERT INTO {name} ({columns}) VALUES ({values})"
        fields = "\t".join(r"\N" if value is None else value for value in row.values())
        merge = f"MERGE INTO {name} USING (SELECT {row['id']}) s(wanted) ON id = wanted"
        return random.choice(
            [
                f"{insert} ON CONFLICT DO NOTHING",
                f"{insert} ON CONFLICT DO NOTHING",
                f"{insert} ON CONFLICT (id) DO UPDATE SET {change}" if table.has_key else insert,
                f"COPY {name} ({columns}) FROM STDIN\n{fields}\n",
                f"UPDATE {name} SET {change} WHERE {one}",
                f"UPDATE {name} SET {change} WHERE {some}",
                f"UPDATE {name} SET ({columns}) = ROW({values}) WHERE {one}",
                f"DELETE FROM {name} WHERE {random.choice([one, some])}",
                f"WITH gone AS (DELETE FROM {name} WHERE {one}) {insert} ON CONFLICT DO NOTHING",
                f"{merge} WHEN MATCHED AND {some} THEN DELETE WHEN MATCHED THEN UPDATE SET {change}"
                f" WHEN NOT MATCHED THEN INSERT ({columns}) VALUES ({values})",
            ]
        )


def set_up(db: Connection, scenario: Scenario, mode: str) -> None:
    print(scenario.schema, *scenario.rule_sets, sep=";\n")
    if "citext" in scenario.schema:
        if not db.has_extension("citext"):
            pytest.skip("this PostgreSQL has no citext")
        db.execute("CREATE EXTENSION citext")

    db.execute(f"{scenario.schema}; {LEDGER}")
    for table in scenario.tables:
        if not table.is_partition:
            db.execute(WATCH.format(table.name))
    for number, rules in enumerate(scenario.rule_sets):
        db.enforce(f"set_{number}", rules, mode, on_tie="first")


def expect_nothing(db: Connection, problem: str, queries: list[str]) -> None:
    """Runs the queries as one statement, and so in one snapshot."""
    union = " UNION ALL ".join(f"SELECT found::text FROM ({query}) q(found)" for query in queries)
    assert db.column(f"{union} LIMIT 5") == [], problem


def check(db: Connection, scenario: Scenario, *, thoroughly: bool) -> None:
    expect_nothing(db, "a violation is visible", scenario.violations)
    if thoroughly:
        queries = [UNACCOUNTED.format(t.name) for t in scenario.tables if not t.is_partition]
        expect_nothing(db, "rows differ from what clients and logged repairs wrote", queries)


def play(database: Database, scenario: Scenario, mode: str, seed: int) -> None:
    db = database.connect(options=SESSION)
    set_up(db, scenario, mode)
    clients = [
        Client(
            database.connect(options=SESSION),
            Random(f"{seed} {scenario.name} {mode} {number}"),
            scenario,
            f"{database.name}-{number}",
        )
        for number in range(CLIENTS)
    ]

    with ThreadPoolExecutor(CLIENTS) as pool:
        runs, snapshots = [pool.submit(client.run) for client in clients], 0
        while wait(runs, timeout=0.005).not_done:
            snapshots += 1
            check(db, scenario, thoroughly=snapshots % 50 == 0)
    for run in runs:
        run.result()
    check(db, scenario, thoroughly=True)

    told = {receipt for client in clients for receipt in client.committed}
    assert set(db.column("SELECT id FROM receipts")) == told, "a client was told a wrong outcome"
    assert len(told) > CLIENTS * TRANSACTIONS / 10, [client.outcomes for client in clients]
    assert mode == "repair" or db.rows("TABLE aic_log") == []


@pytest.mark.parametrize("mode", ["repair", "reject"])
@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda scenario: scenario.name)
@pytest.mark.parametrize("seed", seeds(1))
def test_no_snapshot_shows_a_violation(
    database: Database, scenario: Scenario, mode: str, seed: int
) -> None:
    play(database, scenario, mode, seed)


@pytest.mark.parametrize("subqueries", [False, True])
@pytest.mark.parametrize("seed", seeds(8))
def test_nor_under_random_rules(database: Database, seed: int, subqueries: bool) -> None:
    mode = "repair" if seed % 3 else "reject"
    play(database, random_scenario(seed, subqueries=subqueries), mode, seed)


def test_the_checker_sees_violations_that_nothing_prevents(database: Database) -> None:
    with pytest.raises(AssertionError, match="a violation is visible"):
        play(database, SCENARIOS[0], "off", seed=0)
