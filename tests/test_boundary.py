"""The border to the server: errors pass whole, types are checked, and temporary files count."""

from collections.abc import Callable

import pytest

from servers import Connection, Database

RAISES_AGAIN = """
    CREATE TABLE stock (n int); INSERT INTO stock VALUES (1);
    CREATE FUNCTION is_bad(n int) RETURNS boolean STABLE LANGUAGE plpgsql AS $$ BEGIN
      RAISE 'original' USING ERRCODE = '{state}', DETAIL = 'why', HINT = 'how',
        CONSTRAINT = 'mine', DATATYPE = 'amount';
    EXCEPTION WHEN OTHERS THEN
      FOR i IN 1..{handled} LOOP
        BEGIN RAISE 'handled %', i USING ERRCODE = '22012'; EXCEPTION WHEN OTHERS THEN END;
      END LOOP;
      RAISE;
    END $$;
    SELECT aic_define('s', 'stock s WHERE is_bad(s.n) => DELETE s')"""
USED = "SELECT sum(used_bytes) FROM pg_backend_memory_contexts"


@pytest.mark.parametrize("handled", [0, 1, 50])
def test_an_error_that_is_raised_again_stays_whole(db: Connection, handled: int) -> None:
    db.execute(RAISES_AGAIN.format(state="ZX123", handled=handled))
    for call in ("aic_audit", "aic_repairs"):
        error = db.fails("ZX123", f"SELECT {call}('s')")
        texts = (error.message_primary, error.message_detail, error.message_hint)
        assert texts == ("original", "why", "how")
        assert (error.constraint_name, error.datatype_name) == ("mine", "amount")
        assert str(error.context).count("is_bad(integer) line 2") == 1


def test_an_error_keeps_its_text_after_very_many_others(db: Connection) -> None:
    db.execute(RAISES_AGAIN.format(state="22003", handled=500))
    error = db.fails("22003", "SELECT aic_audit('s')")
    assert (error.message_primary, error.message_detail) == ("original", "why")


def test_each_line_of_context_is_given_once(db: Connection) -> None:
    db.execute("""
        CREATE TABLE stock (n int); INSERT INTO stock VALUES (0);
        SELECT aic_define('inner', 'first: stock s WHERE 1 / s.n > 0');
        CREATE FUNCTION audited(n int) RETURNS boolean STABLE LANGUAGE plpgsql
          AS $$ BEGIN RETURN (aic_audit('inner')).violations > n; END $$;
        SELECT aic_define('outer', 'stock s WHERE audited(s.n)')""")
    lines = str(db.fails("22012", "SELECT aic_audit('outer')").context).splitlines()
    assert any("audited(integer)" in line for line in lines)
    assert len(lines) == len(set(lines))


@pytest.mark.parametrize("encoding", ["UTF8", "LATIN1", "SQL_ASCII"])
def test_an_error_keeps_its_characters(
    new_database: Callable[..., Database], encoding: str
) -> None:
    db = new_database(f"ENCODING '{encoding}' LOCALE 'C'").connect(client_encoding="UTF8")
    text = "déjà \U0010ffe9" if encoding == "UTF8" else "déjà"
    db.execute("CREATE TABLE notes (body text)")
    db.execute("INSERT INTO notes VALUES (%s)", [text])
    db.execute("SELECT aic_define('s', 'notes n WHERE n.body::int > 0')")
    assert text in str(db.fails("22P02", "SELECT aic_audit('s')").message_primary)


@pytest.mark.parametrize(
    "work",
    [
        "BEGIN PERFORM aic_audit('fails'); EXCEPTION WHEN division_by_zero THEN END",
        "PERFORM aic_audit('talks')",
        "PERFORM aic_solve('{a,b}', 'a, b -> -a | -b.', max_repairs => 1)",
    ],
)
def test_messages_leave_no_memory_behind(db: Connection, work: str) -> None:
    db.execute("""
        CREATE TABLE stock (n int); INSERT INTO stock VALUES (0);
        CREATE FUNCTION talks(n int) RETURNS boolean STABLE LANGUAGE plpgsql
          AS $$ BEGIN RAISE NOTICE 'seen %', n; RETURN false; END $$;
        SELECT aic_define('fails', 'stock s WHERE 1 / s.n > 0');
        SELECT aic_define('talks', 'stock s WHERE talks(s.n)')""")

    def used_after(calls: int) -> int:
        db.execute(f"DO $$ BEGIN FOR n IN 1..{calls} LOOP {work}; END LOOP; END $$")
        return int(db.value(USED))

    used_after(20)
    warm = used_after(20)
    assert used_after(500) - warm < 10_000


def test_a_deeply_nested_condition_leaves_no_memory_behind(db: Connection) -> None:
    db.execute("CREATE TABLE stock (n int)")
    before = db.value(USED)
    db.execute("""
        DO $$ BEGIN PERFORM aic_define('s', 'stock s WHERE s.n' || repeat(' + 1', 3000) || ' < 0');
        EXCEPTION WHEN program_limit_exceeded THEN END $$""")
    assert db.value(USED) - before < 5_000_000


@pytest.mark.parametrize(
    ("declaration", "symbol", "arguments"),
    [
        ("(text, text, int) RETURNS text", "aic_rewrite", "'a -> -a.', 'shifted', 1"),
        ("(text, text, int[]) RETURNS text", "aic_rewrite", "'a -> -a.', 'shifted', '{1}'"),
        ("(text, text, text[]) RETURNS numeric", "aic_rewrite", "'a -> -a.', 'shifted', '{}'"),
        ("(text[], text, text) RETURNS SETOF point", "aic_solve", "'{a}', 'a -> -a.', 'founded'"),
        ("(int) RETURNS SETOF text", "aic_actions", "1"),
    ],
)
def test_a_value_of_the_wrong_type_is_an_error(
    db: Connection, declaration: str, symbol: str, arguments: str
) -> None:
    library = db.value("SELECT probin FROM pg_proc WHERE proname = %s", symbol)
    db.execute(f"CREATE FUNCTION wrong{declaration} LANGUAGE c AS '{library}', '{symbol}'")
    error = db.fails("XX000", f"SELECT wrong({arguments})")
    assert "a value" in str(error.message_primary)


@pytest.mark.parametrize(
    ("text", "is_embedded"),
    [
        ('{"a": [1.50, "1e5\\u001f\\\\u0000"]}', True),
        ('"\\u0000"', False),
        ('"\\ud800"', False),
        ("1e1000000", False),
        ("0." + "1" * 20000, False),
        ('{"a":1}', False),
    ],
    ids=["plain", "nul", "surrogate", "exponent", "digits", "respelt"],
)
def test_json_is_embedded_only_if_it_reads_back(
    db: Connection, text: str, is_embedded: bool
) -> None:
    db.execute("CREATE TABLE docs (doc json); SELECT aic_define('s', 'docs d => DELETE d')")
    db.execute("INSERT INTO docs VALUES (%s)", [text])
    shown = db.value("SELECT r #> '{actions,0,row,doc}' FROM aic_repairs('s') r")
    assert ("$text" not in shown) == is_embedded

    db.execute("SELECT aic_undo(log_id) FROM aic_apply_best('s')")
    assert db.value("SELECT doc::text FROM docs") == text


def spilling(db: Connection) -> None:
    db.execute("CREATE TABLE notes (id int, body text)")
    db.enforce("s", "notes n WHERE length(n.body) < n.id", "reject", validate=False)
    db.execute("SET work_mem = '64MB'; SET aic.memory_limit = '1MB'; SET temp_file_limit = '2MB'")


def notes(count: int) -> str:
    return f"INSERT INTO notes SELECT 0, repeat('x', 500) FROM generate_series(1, {count})"


def test_rows_kept_for_a_commit_count_against_temp_file_limit(db: Connection) -> None:
    spilling(db)
    db.fails("53400", notes(8000))
    db.execute(notes(2000))
    assert db.value("SELECT count(*) FROM pg_ls_tmpdir()") == 0


@pytest.mark.parametrize("violates", [False, True])
def test_rows_kept_before_the_file_was_full_are_checked(db: Connection, violates: bool) -> None:
    spilling(db)
    last = f"INSERT INTO notes VALUES ({int(violates)}, '')"
    db.execute(f"BEGIN; SAVEPOINT early; {notes(2000)}; {last}; RELEASE early; SAVEPOINT late")
    assert db.value("SELECT count(*) FROM pg_ls_tmpdir()") == 1
    db.fails("53400", notes(8000))
    db.execute("ROLLBACK TO late")

    if violates:
        db.fails("23000", "COMMIT")
    else:
        db.execute("COMMIT")
    assert db.value("SELECT count(*) FROM notes") == (0 if violates else 2001)
    assert db.value("SELECT count(*) FROM pg_ls_tmpdir()") == 0


# Two values of each type, or of a pair of types that one operator compares.
KEYS = {
    "bool": ("true", "false"),
    '"char"': ("a", "b"),
    "name": ("a", "b"),
    "name,text": ("a", "b"),
    "varchar,text": ("a", "b"),
    "char(3),varchar": ("a", "b"),
    "bytea": ("a", "b"),
    "int2,int8": ("1", "2"),
    "float4,float8": ("1.5", "2"),
    "int4,numeric": ("1", "2"),
    "oid,regclass": ("1259", "1247"),
    "date": ("2000-01-01", "2000-01-02"),
    "date,timestamptz": ("2000-01-01", "2000-01-02"),
    "timestamptz": ("2000-01-01", "2000-01-02"),
    "cidr,inet": ("10.0.0.1", "10.0.0.2"),
    "jsonb": ("[1]", "{}"),
    "varchar[]": ("{a}", "{b}"),
    "int4range": ("[1,2)", "[1,3)"),
    "int4multirange": ("{[1,2)}", "{}"),
    "colour": ("red", "green"),
    "pair": ("(1,a)", "(1,b)"),
    "label,text": ("a", "b"),
    "label[]": ("{a}", "{b}"),
}


@pytest.mark.parametrize("types", KEYS)
def test_keys_of_any_type_fit_their_operators(shared: Connection, types: str) -> None:
    first, _, second = types.partition(",")
    kept, lost = KEYS[types]
    with shared.transaction(force_rollback=True):
        shared.execute(f"""
            CREATE TYPE colour AS ENUM ('red', 'green');
            CREATE TYPE pair AS (n int, s text);
            CREATE DOMAIN label AS varchar(5);
            CREATE TABLE parents (key {first} PRIMARY KEY, is_old bool);
            CREATE TABLE children (id int PRIMARY KEY, key {second or first});
            CREATE INDEX ON children (key);
            INSERT INTO parents VALUES ('{kept}', false), ('{lost}', true);
            INSERT INTO children VALUES (1, '{kept}'), (2, '{lost}');
            SELECT aic_define('s', $$
                parents p WHERE p.is_old => DELETE p;
                children c, NOT parents(key = c.key) => DELETE c $$)""")
        log_id = shared.value("SELECT log_id FROM aic_apply_best('s')")
        assert shared.ids("children") == [1]

        shared.execute("SELECT aic_undo(%s)", [log_id])
        assert shared.ids("children") == [1, 2]
