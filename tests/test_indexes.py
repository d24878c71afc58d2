"""Whatever the key's type, the indexes and the rows' history, a repair is what plain SQL says.

Finding it must also leave the indexes whole: they give the rows that the heap holds.
"""

from collections.abc import Callable
from random import Random

import psycopg
import pytest

from repairing import actions, define
from servers import Connection, Database, seeds

# For each type, the spellings of its nth value. All of them are equal.
TYPES: dict[str, Callable[[int], list[str]]] = {
    "int": lambda n: [f"{n}"],
    "text": lambda n: [f"k{n}"],
    "numeric": lambda n: [f"{n}", f"{n}.0", f"{n}.00"],
    "float8": lambda n: [f"{n}"] if n else ["0", "-0"],
    "interval": lambda n: [f"{n} days", f"{24 * n} hours"],
    "bpchar": lambda n: [f"k{n}", f"k{n} "],
    "jsonb": lambda n: [f"[{n}]", f"[{n}.0]"],
    "numeric[]": lambda n: [f"{{{n}}}", f"{{{n}.0}}"],
    "numrange": lambda n: [f"[{n},)", f"[{n}.0,)"],
    "citext": lambda n: [f"key{n}", f"KEY{n}", f"Key{n}"],
    "text COLLATE blind": lambda n: [f"key{n}", f"KEY{n}"],
}
# The parent's index and the child's.
INDEXES = [
    ("", ""),
    ("UNIQUE INDEX ON parent (k)", ""),
    ("UNIQUE INDEX ON parent (k)", "INDEX ON child (k)"),
    ("UNIQUE INDEX ON parent (k) INCLUDE (id)", "INDEX ON child (k) INCLUDE (id)"),
    *(
        (f"INDEX ON parent {shape}", f"INDEX ON child {shape}")
        for shape in [
            "(k)",
            "(k, id)",
            "(k DESC)",
            "(k NULLS FIRST)",
            "(k) WHERE k IS NOT NULL",
            "USING hash (k)",
        ]
    ),
]
HISTORIES = ["", "update", "update vacuum", "vacuum update", "update churn"]
KEYS = 12

RULES = """
    orphan: child c, NOT parent(k = c.k) => DELETE c;
    twin: parent a, parent(k = a.k) b WHERE a.id < b.id => DELETE b"""
ORPHANS = """
    SELECT id FROM child c
    WHERE k IS NOT NULL AND NOT EXISTS (SELECT FROM parent p WHERE p.k = c.k)"""
TWINS = "SELECT b.id FROM parent a JOIN parent b ON a.k = b.k AND a.id < b.id"


def provide(db: Connection, key_type: str) -> None:
    if key_type == "citext":
        if not db.has_extension("citext"):
            pytest.skip("this PostgreSQL has no citext")
        db.execute("CREATE EXTENSION citext")
    if "blind" in key_type:
        try:
            db.execute("""
                CREATE COLLATION blind
                (provider = icu, locale = 'und-u-ks-level2', deterministic = false)""")
        except psycopg.errors.FeatureNotSupported:
            pytest.skip("this PostgreSQL has no ICU")


def fill(db: Connection, random: Random, key_type: str, indexes: tuple[str, str]) -> None:
    parents = random.sample(range(KEYS), KEYS * 3 // 4)
    if "UNIQUE" not in indexes[0]:
        parents += random.choices(parents, k=2)
    keys = {"parent": parents, "child": random.choices(range(KEYS), k=4 * KEYS)}

    for table, index in zip(keys, indexes, strict=True):
        # The free space lets updates stay on their page, where the indexes do not see them.
        db.execute(f"""
            CREATE TABLE {table} (id int, k {key_type}, n int DEFAULT 0)
            WITH (fillfactor = 50, autovacuum_enabled = off)""")
        if index:
            db.execute(f"CREATE {index}")
        spelt = [f"'{random.choice(TYPES[key_type](n))}'" for n in keys[table]] + ["NULL"]
        rows = ", ".join(f"({number}, {key})" for number, key in enumerate(spelt))
        db.execute(f"INSERT INTO {table} (id, k) VALUES {rows}")


def age(db: Connection, random: Random, history: str) -> None:
    for step in history.split():
        for table in ("parent", "child"):
            some = f"id % 3 <> {random.randrange(3)}"
            if step == "update":
                db.execute(f"UPDATE {table} SET n = n + 1 WHERE {some}")
            elif step == "vacuum":
                db.execute(f"VACUUM {table}")
            else:
                db.execute(f"DELETE FROM {table} WHERE id % 7 = {random.randrange(7)}")
                with db.transaction(force_rollback=True):
                    db.execute(f"UPDATE {table} SET n = -1; DELETE FROM {table} WHERE {some}")


def ids(db: Connection, sql: str, *, by_index: bool) -> list[int]:
    with db.transaction():
        db.execute(f"""
            SET LOCAL enable_indexscan = {by_index}; SET LOCAL enable_indexonlyscan = {by_index};
            SET LOCAL enable_seqscan = {not by_index}; SET LOCAL enable_bitmapscan = off""")
        return sorted(db.column(sql))


def compare(db: Connection, key_type: str) -> None:
    orphans, twins = ids(db, ORPHANS, by_index=False), ids(db, TWINS, by_index=False)
    wanted = {("public.child", n) for n in orphans} | {("public.parent", n) for n in twins}

    # On tables this small, the planner needs a push towards the indexes.
    for scans in ("on", "off"):
        with db.transaction():
            db.execute(f"SET TRANSACTION READ ONLY; SET LOCAL enable_seqscan = {scans}")
            audit = dict[str, int](db.rows("SELECT rule, violations FROM aic_audit('s')"))
            assert audit == {"orphan": len(orphans), "twin": len(twins)}
            assert {(action["table"], action["row"]["id"]) for action in actions(db)} == wanted

    for table in ("parent", "child"):
        each = (f"SELECT id FROM {table} WHERE k = '{TYPES[key_type](n)[0]}'" for n in range(KEYS))
        lookups = " UNION ALL ".join(each)
        assert ids(db, lookups, by_index=True) == ids(db, lookups, by_index=False), table
    db.check_indexes()


@pytest.mark.parametrize("key_type", TYPES)
@pytest.mark.parametrize("seed", seeds(1))
def test_repairs_agree_with_sql_and_leave_indexes_whole(
    db: Connection, key_type: str, seed: int
) -> None:
    random = Random(f"{seed} {key_type}")
    provide(db, key_type)
    db.execute("SET jit = off")

    for indexes in INDEXES:
        history = random.choice(HISTORIES)
        print(indexes, history)
        fill(db, random, key_type, indexes)
        age(db, random, history)
        define(db, RULES)
        compare(db, key_type)
        db.execute("SELECT aic_drop('s'); DROP TABLE parent, child")


@pytest.mark.damages_index
def test_amcheck_notices_a_damaged_index(db: Connection, database: Database) -> None:
    if not db.has_extension("amcheck"):
        pytest.skip("this PostgreSQL has no amcheck")
    db.execute("CREATE TABLE t AS SELECT generate_series(1, 9) n; CREATE INDEX i ON t (n DESC)")
    db.check_indexes()

    db.execute("UPDATE pg_index SET indoption = '0' WHERE indexrelid = 'i'::regclass")
    with pytest.raises(psycopg.errors.IndexCorrupted):
        database.connect().check_indexes()
