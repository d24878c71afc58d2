"""Repair documents: values survive them and the log, and only true repairs are accepted."""

from typing import Any

import pytest
from psycopg.types.json import Jsonb

from servers import Connection

TYPES = """
    CREATE TYPE mood AS ENUM ('sad', 'a "quoted", one');
    CREATE TYPE pair AS (n int, "T t" text, doc jsonb, list float8[]);
    CREATE TYPE nest AS (inner_pair pair, pairs pair[]);
    CREATE DOMAIN positive AS int CHECK (VALUE > 0);
    CREATE DOMAIN numbers AS int[];
    CREATE DOMAIN document AS jsonb"""

# For each type, awkward values as its input function reads them.
VALUES = {
    "boolean": ["t", "f"],
    "bigint": ["-9223372036854775808", "9007199254740993"],
    "numeric": ["1.500", "NaN", "-Infinity", "1e-400", "1e400"],
    "numeric(6, -2)": ["12300"],
    "real": ["0.1", "1e-45", "3.4028235e38", "-0", "NaN"],
    "float8": ["0.30000000000000004", "5e-324", "1.7976931348623157e308", "-0", "-Infinity"],
    "money": ["-92233720368547758.08", "1.05"],
    "text": ["", "null", " '\";--\n\\ $$ %s ", "größe \U0001f600", "x" * 100_000],
    "char(4)": ["a", ""],
    "varchar(3)": ["ab "],
    '"char"': ["a", "", "\\377"],
    "name": ["Some Name"],
    "bytea": ["\\x00ff5c", ""],
    "bit(3)": ["010"],
    "varbit": ["", "00101"],
    "date": ["2024-02-03", "0044-03-15 BC", "infinity", "12345-01-02"],
    "time": ["24:00", "01:02:03.000004"],
    "timetz": ["01:02:03+05:45:10"],
    "timestamp": ["2024-03-31 02:30:00.123456", "0001-01-01 BC", "-infinity"],
    "timestamptz": ["2024-10-27 00:30+00", "1800-01-01 00:00+00", "0100-01-01 00:00+00 BC"],
    "interval": ["-1 year +2 days -03:00:00.5", "-1 day -1 hour", "36 hours"],
    "uuid": ["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"],
    "inet": ["192.0.2.1/24", "2001:db8::1"],
    "macaddr": ["08:00:2b:01:02:03"],
    "json": ['{"b":  1, "a": 2, "a": 3}', "null", '"\\u0000"', "1e2", '"text"', " [1]"],
    "jsonb": ["null", '"null"', '{"$text": "1"}', "1.10", '[null, {"a": []}]', "true"],
    "jsonpath": ['$.a ? (@ == "x")'],
    "point": ["(0.1,0.30000000000000004)"],
    "polygon": ["((0,0),(1,1),(1,0))"],
    "box[]": ["{(1,1),(0,0);(3,3),(2,2)}"],
    "tsvector": ["'a b':1A c"],
    "tstzrange": ["empty", '["2024-02-03 01:00+00",)'],
    "nummultirange": ["{[1.0,2.50),(3,)}"],
    "pg_lsn": ["16/B374D848"],
    "oid": ["4294967295"],
    "tid": ["(1,2)"],
    "regclass": ["pg_class", "things"],
    "int2vector": ["1 2"],
    "int[]": ["{}", "{NULL}", "{{1,2},{3,NULL}}", "[0:1]={1,2}"],
    "text[]": ['{"NULL",NULL,"","a,b","\\"{"}'],
    "date[]": ["{2024-02-03,infinity}"],
    "jsonb[]": ['{"null",NULL}', '{"[1]","[2]"}', '{"\\"a\\"","{}"}'],
    "json[]": ['{"{\\"a\\":  1}"}'],
    "mood": ['a "quoted", one'],
    "pair": ["(,,,)", '(1,"",null,"{-0,NaN}")', '(1,"a ""b""","""s""",{})'],
    "nest": ['("(,,,)","{NULL,""(1,,,)""}")'],
    "positive[]": ["{1,NULL}"],
    "numbers": ["{1}"],
    "numbers[]": ['{"{1,2}","{}"}'],
    "document": ["null", '{"a": 1}'],
}
ODD_SETTINGS = """
    SET extra_float_digits = -3; SET datestyle = 'SQL, DMY'; SET timezone = 'Asia/Kolkata';
    SET intervalstyle = sql_standard; SET bytea_output = escape"""
OTHER_SETTINGS = """
    SET extra_float_digits = 0; SET datestyle = 'Postgres, MDY'; SET timezone = 'Europe/Dublin';
    SET intervalstyle = iso_8601; SET standard_conforming_strings = off"""


def contents(db: Connection, table: str) -> list[str]:
    db.execute("RESET ALL")
    return sorted(db.column(f"SELECT t::text FROM {table} t"))


def carry_out(db: Connection, rules: str, table: str, wanted: list[str]) -> None:
    """Lists a repair, tries its SQL, applies it and undoes it, under changing settings."""
    before = contents(db, table)
    db.execute("SELECT aic_define('s', %s)", [rules])
    db.execute(ODD_SETTINGS)
    repair = db.value("SELECT aic_repairs('s')::text")
    statements = db.column("SELECT sql FROM aic_actions(%s::jsonb)", repair)
    with db.transaction(force_rollback=True):
        db.execute(OTHER_SETTINGS)
        for statement in statements:
            assert db.execute(statement).rowcount == 1, statement[:300]
        assert contents(db, table) == wanted, "by its SQL"
    db.execute(f"{OTHER_SETTINGS}; SET array_nulls = off")
    log_id = db.value("SELECT log_id FROM aic_apply(%s::jsonb)", repair)
    assert contents(db, table) == wanted, "applied"
    db.execute(ODD_SETTINGS)
    db.execute("SELECT aic_undo(%s)", [log_id])
    assert contents(db, table) == before, "undone"


def round_trip(db: Connection, kind: str, values: list[str]) -> None:
    db.execute(f"""
        CREATE TABLE things (id int PRIMARY KEY, value {kind});
        CREATE TABLE copies (id int PRIMARY KEY, value {kind});
        CREATE TABLE keyless (value {kind})""")
    for number, value in enumerate([*values, None]):
        db.execute("INSERT INTO things VALUES (%s, %s)", [number, value])
    db.execute("INSERT INTO keyless SELECT value FROM things")
    wanted = contents(db, "things")
    carry_out(
        db, "things t, NOT copies(id = t.id) c => INSERT c(value = t.value)", "copies", wanted
    )
    db.execute("INSERT INTO copies SELECT id FROM things")
    fill = """things t, copies(id = t.id) c WHERE num_nulls(c.value) > num_nulls(t.value)
              => UPDATE c SET value = t.value"""
    carry_out(db, fill, "copies", wanted)
    carry_out(db, "keyless k => DELETE k", "keyless", [])


@pytest.mark.parametrize("kind", VALUES)
def test_values_survive_documents_the_log_and_sql(db: Connection, kind: str) -> None:
    db.execute(TYPES)
    round_trip(db, kind, VALUES[kind])


@pytest.mark.parametrize(
    ("kind", "values"), [("citext", ["Rust", "RUST"]), ("hstore", ['a=>NULL, "b c"=>"\\""'])]
)
def test_values_of_other_extensions_survive(db: Connection, kind: str, values: list[str]) -> None:
    if not db.rows("SELECT FROM pg_available_extensions WHERE name = %s", kind):
        pytest.skip(f"this server has no {kind}")
    db.execute(f"CREATE EXTENSION {kind}")
    round_trip(db, kind, values)


def test_awkward_values_identify_rows_as_keys(db: Connection) -> None:
    db.execute(TYPES)
    for kind in ["float8", "numeric", "timestamptz", "interval", "bytea", "jsonb", "int[]", "pair"]:
        db.execute(f"DROP TABLE IF EXISTS keyed CASCADE; CREATE TABLE keyed (k {kind} PRIMARY KEY)")
        for value in VALUES[kind]:
            db.execute("INSERT INTO keyed VALUES (%s)", [value])
        carry_out(db, "keyed => DELETE keyed", "keyed", [])


def test_ordinary_values_look_as_to_jsonb_writes_them(db: Connection) -> None:
    db.execute("""
        SET timezone = 'UTC';
        CREATE TABLE plain AS SELECT 1 i, 1.50 n, 0.5::float8 f, true b, 'x' t, NULL::int missing,
            date '2024-02-03' d, timestamptz '2024-02-03 04:05+00' at, ARRAY[1, 2] list,
            jsonb '{"a": [1]}' doc, interval '1 day' span, bytea 'a' bytes;
        SELECT aic_define('s', 'plain => DELETE plain')""")
    row = db.value("SELECT to_jsonb(plain)::text FROM plain")
    assert db.value("SELECT (aic_repairs('s') #> '{actions,0,row}')::text") == row
    db.execute("SELECT aic_apply_best('s')")
    assert db.value("SELECT old_row::text FROM aic_log_actions") == row


@pytest.fixture
def shop(db: Connection) -> Connection:
    db.execute("""
        CREATE TABLE customers (id int PRIMARY KEY, name text, admin bool DEFAULT false);
        CREATE TABLE orders (id int PRIMARY KEY, customer_id int, total int);
        CREATE TABLE other (id int PRIMARY KEY);
        INSERT INTO customers VALUES (1, 'Ada'); INSERT INTO other VALUES (1);
        INSERT INTO orders VALUES (10, 1, 5), (11, 9, 7);
        SELECT aic_define('s', $$ has_customer: orders o, NOT customers(id = o.customer_id)
          => DELETE o | INSERT customers(name = '?') | UPDATE o SET customer_id = NULL $$)""")
    return db


def action(op: str, table: str, row: object, **more: object) -> dict[str, Any]:
    return {"op": op, "table": f"public.{table}", "row": row} | more


def document(*actions: object, **more: object) -> Jsonb:
    return Jsonb({"rule_set": "s", "semantics": "justified", "actions": actions} | more)


DELETION = action("delete", "orders", {"id": 11})
INSERTION = action("insert", "customers", {"id": 9, "name": "?"})
UPDATE = action("update", "orders", {"id": 11}, set={"customer_id": None})


def test_the_form_of_a_document(shop: Connection) -> None:
    head = {"rule_set": "s", "semantics": "normalized", "cost": 1, "optimal": True}
    assert shop.column("SELECT aic_repairs('s', 'Strictest')") == [
        head | {"actions": [own | {"rule": "has_customer"}]}
        for own in [DELETION, INSERTION, UPDATE]
    ]


def test_hand_made_documents_need_only_the_essentials(shop: Connection) -> None:
    for own, counts in [(DELETION, (1, 0, 0)), (INSERTION, (0, 1, 0)), (UPDATE, (0, 0, 1))]:
        with shop.transaction(force_rollback=True):
            repair = document(own | {"rule": "made up"}, cost=99, reviewer="Grace")
            applied = shop.rows("SELECT * FROM aic_apply(%s)", repair)
            assert applied[0][1:] == (*counts, 1)
            assert shop.column("SELECT rule FROM aic_log_actions") == ["has_customer"]


def test_forged_documents_change_nothing(shop: Connection) -> None:
    before = [contents(shop, table) for table in ["customers", "orders", "other"]]
    forgeries = [
        [],
        [DELETION, action("delete", "other", {"id": 1})],
        [DELETION, action("delete", "orders", {"id": 404})],
        [DELETION, action("insert", "customers", {"id": 2, "name": "?"})],
        [DELETION, action("update", "orders", {"id": 10}, set={"total": 0})],
        [DELETION, UPDATE],
        [action("insert", "customers", {"id": 9, "name": "Mallory"})],
        [action("insert", "customers", {"id": 9, "name": "?", "admin": True})],
        [action("update", "orders", {"id": 11}, set={"customer_id": 1})],
        [action("update", "orders", {"id": 11}, set={"customer_id": None, "total": 0})],
    ]
    for actions in forgeries:
        for semantics in ["justified", "weak"]:
            shop.fails("55000", "SELECT aic_apply(%s)", document(*actions, semantics=semantics))
        assert not shop.value("SELECT bool_or(holds) FROM aic_check(%s)", document(*actions))
    shop.fails("55000", "SELECT aic_apply(%s)", document(DELETION, INSERTION))
    assert [contents(shop, table) for table in ["customers", "orders", "other"]] == before
    assert shop.rows("TABLE aic_log") == []


def test_malformed_documents(shop: Connection) -> None:
    malformed = [
        *map(Jsonb, [None, 1, "text", [], {}, {"rule_set": "s", "semantics": "justified"}]),
        document(DELETION, rule_set=1),
        document(DELETION, semantics="best"),
        document(DELETION, partial="yes"),
        document(actions={}),
        document(1),
        document(DELETION | {"op": "drop"}),
        document(DELETION | {"table": "orders; DROP TABLE other"}),
        document(DELETION | {"row": [11]}),
        document(DELETION | {"row": {}}),
        document(DELETION | {"row": {"id": "eleven"}}),
        document(DELETION | {"row": {"id": 2**40}}),
        document(DELETION | {"row": {"id": {"a": 1}}}),
        document(DELETION | {"row": {"id": 11, "no_such": 1}}),
        document(DELETION | {"op": "update"}),
        document(UPDATE | {"set": {"no_such": 1}}),
    ]
    for repair in malformed:
        for function in ["apply", "check", "explain"]:
            shop.fails("22023", f"SELECT aic_{function}(%s)", repair)
    shop.fails("22023", "SELECT aic_apply(%s)", document(DELETION, semantics="strictest"))
    shop.fails("42704", "SELECT aic_apply(%s)", document(DELETION, rule_set="gone"))


@pytest.mark.parametrize(
    "change",
    [
        "DELETE FROM orders WHERE id = 11",
        "INSERT INTO customers VALUES (9)",
        "INSERT INTO orders VALUES (12, 8)",
        "SELECT aic_define('s', 'orders o WHERE o.id = 11')",
        "CREATE TABLE lines AS SELECT 11 id; ALTER TABLE lines ADD FOREIGN KEY (id) "
        "REFERENCES orders ON DELETE CASCADE",
    ],
)
def test_stale_documents(shop: Connection, change: str) -> None:
    shop.execute(change)
    assert shop.fails("55000", "SELECT aic_apply(%s)", document(DELETION)).message_detail


def test_a_document_outlives_changes_that_do_not_matter(shop: Connection) -> None:
    shop.execute("UPDATE orders SET total = 0; ALTER TABLE orders ADD note text")
    shop.execute("VACUUM FULL orders")
    assert shop.value("SELECT deleted FROM aic_apply(%s)", document(DELETION)) == 1
    shop.fails("55000", "SELECT aic_apply(%s)", document(DELETION))


def test_a_partial_document_leaves_other_conflicts_alone(shop: Connection) -> None:
    shop.execute("INSERT INTO orders VALUES (12, 8)")
    shop.execute("SELECT aic_apply(%s)", [document(DELETION, partial=True)])
    assert shop.column("SELECT id FROM orders ORDER BY 1") == [10, 12]


def test_equal_rows_without_a_key(db: Connection) -> None:
    db.execute("""
        CREATE TABLE events (kind text, payload json);
        INSERT INTO events SELECT 'a', '{"x":  1}' FROM generate_series(1, 3);
        SELECT aic_define('s', $$ events a, events(kind = a.kind) b WHERE a.ctid < b.ctid
                                  => DELETE b $$)""")
    repair = db.value("SELECT aic_repairs('s')")
    assert [own["ctid"] for own in repair["actions"]] == ["(0,2)", "(0,3)"]
    bare = [action("delete", "events", own["row"]) for own in repair["actions"]]
    for wrong in [bare[:1], bare + bare[:1], bare * 2]:
        db.fails("55000", "SELECT aic_apply(%s)", document(*wrong))
    with db.transaction(force_rollback=True):
        for statement in db.column("SELECT sql FROM aic_actions(%s)", document(*bare)):
            db.execute(statement)
        assert db.value("SELECT count(*) FROM events") == 1
    assert db.value("SELECT deleted FROM aic_apply(%s)", document(*bare)) == 2


def test_actions_as_a_table(shop: Connection) -> None:
    rows = shop.rows("SELECT a.* FROM aic_repairs('s') r, aic_actions(r) a")
    assert [row[:5] for row in rows] == [
        (own["op"], own["table"], own["row"], own.get("set"), "has_customer")
        for own in [DELETION, INSERTION, UPDATE]
    ]
    for *_, statement in rows:
        with shop.transaction(force_rollback=True):
            assert shop.execute(statement).rowcount == 1
            assert shop.value("SELECT violations FROM aic_audit('s')") == 0


def test_an_insertion_may_spell_out_its_defaults(db: Connection) -> None:
    db.execute("CREATE TABLE t (id int PRIMARY KEY, note text, size int DEFAULT 3)")
    db.execute("SELECT aic_define('s', 'NOT t(id = 1) => INSERT t')")
    apply = """SELECT inserted FROM aic_apply('{"rule_set": "s", "semantics": "justified",
        "actions": [{"op": "insert", "table": "t", "row": {"id": 1, "note": null, "size": N}}]}')"""
    db.fails("55000", apply.replace("N}", "4}"))
    assert db.value(apply.replace("N}", "3}")) == 1
