"""Measures aic_suggest on the server of the PG* variables, as a superuser.

`keys DATABASE...` copies each database, drops its foreign keys, deletes 1% of the rows that they
referred to, and counts the keys that are found again. `scale` times it on generated tables.
"""

import argparse
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from harness import Connection, connect, scratch_database

# A reference is its table, its sorted columns and its parent. An heir's counts as its parent's.
KEYS = """
    SELECT DISTINCT coalesce(inhparent, conrelid)::regclass::text,
           ARRAY(SELECT attname::text FROM pg_attribute
                 WHERE attrelid = conrelid AND attnum = ANY (conkey) ORDER BY 1),
           confrelid::regclass::text
    FROM pg_constraint LEFT JOIN pg_inherits ON inhrelid = conrelid
    WHERE contype = 'f' AND conparentid = 0"""
DROPS = """
    SELECT format('ALTER TABLE %s DROP CONSTRAINT %I', conrelid::regclass, conname)
    FROM pg_constraint WHERE contype = 'f' AND conparentid = 0"""
SUGGESTED = """
    SELECT "table"::text, ARRAY(SELECT unnest(columns)::text ORDER BY 1), other::text
    FROM aic_suggest(ARRAY(SELECT nspname FROM pg_namespace)) WHERE kind = 'reference'"""

WORDS = ["amber", "birch", "cedar", "delta", "ember", "flint", "grove", "heath", "inlet", "juniper"]
NOUNS = [
    "account",
    "batch",
    "claim",
    "device",
    "entry",
    "folder",
    "grant",
    "invoice",
    "journal",
    "ticket",
]


@contextmanager
def scratch(template: str) -> Iterator[Connection]:
    with scratch_database("suggest", template) as name, connect(name) as db:
        db.execute("CREATE EXTENSION IF NOT EXISTS pg_aic")
        yield db


def references(db: Connection, query: str) -> set[str]:
    rows = db.execute(query).fetchall()
    return {f"{table}({', '.join(columns)}) -> {parent}" for table, columns, parent in rows}


def measure_keys(database: str, seed: int) -> None:
    with scratch(database) as db:
        declared = references(db, KEYS)
        parents = sorted({key.rpartition(" -> ")[2] for key in declared})
        for (drop,) in db.execute(DROPS).fetchall():
            db.execute(drop)

        db.execute("SET session_replication_role = replica")
        for parent in parents:
            db.execute(f"""
                DELETE FROM {parent} WHERE (tableoid, ctid) IN (
                    SELECT tableoid, ctid FROM {parent} t ORDER BY md5(t::text || {seed})
                    LIMIT (SELECT count(*) / 100.0 FROM {parent}))""")
        found = references(db, SUGGESTED)

    right = len(found & declared)
    print(f"{database}: found {right} of {len(declared)} keys; {right} of {len(found)} are right")
    for key in sorted(declared ^ found):
        print(f"  {'missed' if key in declared else 'extra '} {key}")


def measure_scale(tables: int, rows: int) -> bool:
    """Each table refers to an earlier one, with a few orphans, duplicates and wrong cities."""
    nouns = [f"{word}_{noun}" for noun in NOUNS for word in WORDS][:tables]
    size = rows // len(nouns)

    with scratch("template0") as db:
        expected = set()
        for at, noun in enumerate(nouns):
            parent = nouns[at // 2] if at else "outside"
            db.execute(f"""
                CREATE UNLOGGED TABLE {noun}s AS
                SELECT i AS id, 1 + abs(hashint4(i + {at})) % {size + size // 200} AS {parent}_id,
                       'u' || i - (i % 500 = 0)::int || '@example.com' AS email,
                       md5(i::text || {at})::uuid AS public_id, 1 + i % 7 AS quantity,
                       (abs(hashint4(-i)) % 10000 / 100.0)::numeric(8, 2) AS price,
                       'z' || i % 499 AS zip, 'city ' || i % 499 / 5 + (i % 1000 = 0)::int AS city,
                       timestamp '2024-01-01' + i * interval '1 minute' AS created_at
                FROM generate_series(1, {size}) i;
                ALTER TABLE {noun}s ADD PRIMARY KEY (id)""")
            if at:
                expected.add(f"{noun}s({parent}_id) -> {parent}s")
        db.execute("VACUUM ANALYZE")

        started = time.perf_counter()
        db.execute("CREATE TEMP TABLE found AS SELECT * FROM aic_suggest()")
        seconds = time.perf_counter() - started
        kinds = db.execute("SELECT kind, count(*) FROM found GROUP BY 1 ORDER BY 1").fetchall()
        found = references(db, SUGGESTED.partition("FROM")[0] + "FROM found WHERE other <> 0")

    print(f"{len(nouns)} tables, {size * len(nouns):,} rows: {seconds:.1f} s, {dict(kinds)}")
    print(f"found {len(found & expected)} of {len(expected)} references")
    return found >= expected


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    keys = commands.add_parser("keys")
    keys.add_argument("databases", nargs="+")
    keys.add_argument("--seed", type=int, default=1)
    scale = commands.add_parser("scale")
    scale.add_argument("--tables", type=int, choices=range(2, 101), default=100, metavar="2..100")
    scale.add_argument("--rows", type=int, default=10_000_000)
    arguments = parser.parse_args()

    if arguments.command == "scale":
        return int(not measure_scale(arguments.tables, arguments.rows))
    for database in arguments.databases:
        measure_keys(database, arguments.seed)
    return 0


if __name__ == "__main__":
    sys.exit(main())
