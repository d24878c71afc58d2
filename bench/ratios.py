"""Single operations, each against a baseline in a database that differs in just one way."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import harness
from harness import RULE_SET, WORKLOADS, Connection, Options, Result, expect, scalar, timed

# These are short, so a median takes this many times as many rounds as elsewhere.
MORE_ROUNDS = 7

Timer = Callable[[Connection], float]


@contextmanager
def databases(setup: str) -> Iterator[tuple[Connection, Connection]]:
    """Two databases with the extension and the same tables: pg_aic's, and the baseline's."""
    with harness.scratch_database("ours") as first:
        with harness.connect(first) as db:
            db.execute(f"CREATE EXTENSION pg_aic; {setup}")
            db.execute("VACUUM (FREEZE, ANALYZE)")
        with (
            harness.scratch_database("baseline", first) as second,
            harness.connect(first) as ours,
            harness.connect(second) as baseline,
        ):
            yield ours, baseline


def define(db: Connection, rules: str, name: str = RULE_SET) -> None:
    db.execute("SELECT aic_define(%s, %s)", [name, rules])


def race(result: Result, timer: Timer, both: tuple[Connection, Connection], repeat: int) -> None:
    contenders: dict[str, Callable[[], float]] = {
        "ours": partial(timer, both[0]),
        "baseline": partial(timer, both[1]),
    }
    result.alternate(contenders, repeat * MORE_ROUNDS)


def first_commit(result: Result, options: Options) -> None:
    def first_insert(db: Connection) -> float:
        with harness.connect(db.info.dbname) as fresh:
            return timed(fresh, "INSERT INTO child DEFAULT VALUES")[0]

    keys = range(10)
    parents = (
        f"""CREATE TABLE parent_{k} (id int PRIMARY KEY); INSERT INTO parent_{k} VALUES (1);
            ALTER TABLE child ADD c{k} int DEFAULT 1; CREATE INDEX ON child (c{k});"""
        for k in keys
    )
    with databases("CREATE TABLE child ();" + "".join(parents)) as (ours, baseline):
        define(ours, "".join(f"child c, NOT parent_{k}(id = c.c{k});" for k in keys))
        ours.execute("SELECT aic_enforce(%s, 'reject')", [RULE_SET])
        for k in keys:
            baseline.execute(f"ALTER TABLE child ADD FOREIGN KEY (c{k}) REFERENCES parent_{k}")
        race(result, first_insert, (ours, baseline), options.repeat)


def selective(rule: str, result: Result, options: Options) -> None:
    def repairs(db: Connection) -> float:
        seconds, cursor = timed(db, "SELECT aic_repairs(%s)", RULE_SET)
        expect("costs", [repair["cost"] for (repair,) in cursor], [2])
        return seconds

    # Players 1 to 4 are in the teams 0, 1, 1 and 2, of which team 1 is missing.
    setup = f"""
        CREATE TABLE teams AS SELECT n AS id FROM generate_series(0, {options.rows // 10}) n
        WHERE n <> 1;
        CREATE TABLE players AS
        SELECT n AS id, n / 2 % {options.rows // 5} AS team_id
        FROM generate_series(1, {options.rows // 2}) n;
        ALTER TABLE teams ADD PRIMARY KEY (id); ALTER TABLE players ADD PRIMARY KEY (id)"""
    with databases(setup) as both:
        both[0].execute("CREATE INDEX ON players (team_id)")
        for db in both:
            define(db, rule)
        race(result, repairs, both, options.repeat)


def unrelated_ddl(result: Result, options: Options) -> None:
    def change(db: Connection) -> float:
        db.execute("CREATE TABLE other (n int)")
        commands = "ALTER TABLE other ADD m int; ALTER TABLE other RENAME m TO k; DROP TABLE other"
        return timed(db, commands)[0]

    sets = range(50)
    tables = (
        f"""CREATE TABLE teams_{n} (id int PRIMARY KEY);
            CREATE TABLE players_{n} (id int PRIMARY KEY, team_id int);"""
        for n in sets
    )
    with databases("".join(tables)) as both:
        for n in sets:
            define(both[0], f"players_{n} p, NOT teams_{n}(id = p.team_id) => DELETE p", f"s{n}")
        race(result, change, both, options.repeat)


def counter(comments: int, result: Result, options: Options) -> None:
    """Post 1 starts with that many comments, and gets one more in each transaction."""

    def comment(db: Connection) -> float:
        return timed(db, "INSERT INTO comments (post_id) VALUES (1)")[0]

    setup = f"""
        CREATE TABLE posts (id int PRIMARY KEY, comment_count int NOT NULL);
        CREATE TABLE comments (id serial PRIMARY KEY, post_id int NOT NULL);
        INSERT INTO posts SELECT n, CASE n WHEN 1 THEN {comments} ELSE 10 END
        FROM generate_series(1, 10000) n;
        INSERT INTO comments (post_id) SELECT id FROM posts, generate_series(1, comment_count);
        CREATE INDEX ON comments (post_id)"""
    rule = """
        posts p, (SELECT count(*) AS n FROM comments WHERE post_id = p.id) c
        WHERE p.comment_count <> c.n => UPDATE p SET comment_count = c.n"""
    with databases(setup) as (ours, baseline):
        define(ours, rule)
        ours.execute("SELECT aic_enforce(%s, 'repair')", [RULE_SET])
        baseline.execute((WORKLOADS / "commit/counter.sql").read_text())
        race(result, comment, (ours, baseline), options.repeat * 3)

        for db in (ours, baseline):
            counted = scalar(db, "SELECT count(*) FROM comments WHERE post_id = 1")
            expect(
                "the counter", scalar(db, "SELECT comment_count FROM posts WHERE id = 1"), counted
            )


FEW_ORPHANS = "players p, NOT teams(id = p.team_id) WHERE p.id < 5 => DELETE p"
FEW_DUPLICATES = """
    players a, players(team_id = a.team_id) b WHERE a.id < b.id AND a.id < 6 AND b.id < 6
    => DELETE b"""
# Each benchmark, with its baseline.
BENCHMARKS: dict[str, tuple[Callable[[Result, Options], None], str]] = {
    "first_commit": (first_commit, "foreign keys"),
    "selective_orphans": (partial(selective, FEW_ORPHANS), "no index"),
    "selective_duplicates": (partial(selective, FEW_DUPLICATES), "no index"),
    "unrelated_ddl": (unrelated_ddl, "no rule sets"),
    "counter": (partial(counter, 10), "trigger"),
    "hot_counter": (partial(counter, 100_000), "trigger"),
}
NAMES = list(BENCHMARKS)


def measure(name: str, options: Options) -> list[Result]:
    if options.baselines:
        return []
    result = Result(name)
    with result.recording_failure():
        BENCHMARKS[name][0](result, options)
    return [result]


def table(results: list[Result]) -> list[dict[str, str]]:
    return [
        {
            "operation": result.name,
            "baseline": BENCHMARKS[result.name][1],
            "baseline ms": result.ms("baseline", digits=2),
            "pg_aic ms": result.ms("ours", digits=2),
            "ratio": result.ratio("ours", "baseline"),
            "check": result.check(),
        }
        for result in results
    ]
