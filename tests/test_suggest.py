"""aic_suggest: what it finds, what it leaves alone, and that its rules work as they are."""

from collections.abc import Callable

import pytest

from servers import Connection, Database

# A number from 1 to n that looks random and repeats from run to run.
PICK = """
    CREATE FUNCTION pick(i int, salt int, n int) RETURNS int
    RETURN 1 + abs(hashtext(i || '/' || salt) % n)"""

LISTING = """
    SELECT format('%%s(%%s)', "table", array_to_string(columns, ', '))
           || coalesce(' -> ' || other, ''), violations
    FROM aic_suggest() WHERE kind = %s"""


@pytest.fixture
def db(db: Connection) -> Connection:
    db.execute(PICK)
    return db


def found(db: Connection, kind: str) -> dict[str, int]:
    """The violations of each suggestion of a kind."""
    suggestions: dict[str, int] = dict(db.rows(LISTING, kind))
    assert db.notices == []
    return suggestions


def define(db: Connection) -> None:
    """Defines all suggestions, whose counts must be the audit's."""
    suggested = db.rows("SELECT rule, violations FROM aic_suggest()")
    db.execute("SELECT aic_define('found', %s)", ["\n".join(rule for rule, _ in suggested)])
    assert db.column("SELECT violations FROM aic_audit('found')") == [n for _, n in suggested]


def repair(db: Connection) -> tuple[int, ...]:
    """Repairs by all suggestions, and returns the deletions, insertions and updates."""
    define(db)
    [counts] = db.rows("SELECT deleted, inserted, updated FROM aic_apply_best('found')")
    assert db.value("SELECT sum(violations) FROM aic_audit('found')") == 0
    return counts


@pytest.mark.parametrize(
    ("parent", "key", "column"),
    [
        ("categories", "id", "category_id"),
        ("people", "id", "person_id"),
        ("addresses", "id", "billing_address_id"),
        ("statuses", "id", "status"),
        ("auth_user", "id", "user_id"),
        ('"MediaType"', '"MediaTypeId"', '"MediaTypeID"'),
        ("mediatype", "mediatypeid", "mediatypeid"),
        ("departments", "dept_no", "dept_no"),
        ("department", "id", "dept_id"),
        ("cliente", "id", "id_cliente"),
        ("teams", "id", "team2_id"),
        ('"order"', '"select"', "order_id"),
        ('"größe; ""x"""', "id", '"größe; ""x"" id"'),
    ],
)
def test_names_find_the_parent_among_equal_keys(
    db: Connection, parent: str, key: str, column: str
) -> None:
    db.execute(f"""
        CREATE TABLE {parent} ({key} int PRIMARY KEY);
        CREATE TABLE decoys (id int PRIMARY KEY);
        CREATE TABLE things (id int PRIMARY KEY, {column} int, quantity int);
        INSERT INTO {parent} SELECT i FROM generate_series(1, 50) i WHERE i <> 7;
        INSERT INTO decoys SELECT generate_series(1, 50);
        INSERT INTO things SELECT i, 1 + i % 50, pick(i, 1, 50) FROM generate_series(1, 200) i""")

    assert db.rows("SELECT other::text, violations FROM aic_suggest()") == [(parent, 4)]
    assert repair(db) == (0, 0, 4)


def test_prefixed_columns_and_a_composite_key(db: Connection) -> None:
    db.execute("""
        CREATE TABLE part (p_partkey int PRIMARY KEY, p_size int);
        CREATE TABLE supplier (s_suppkey int PRIMARY KEY, s_name text);
        CREATE TABLE offer (of_partkey int, of_suppkey int, PRIMARY KEY (of_partkey, of_suppkey));
        CREATE TABLE item (i_no int PRIMARY KEY, i_partkey int NOT NULL, i_suppkey int NOT NULL);
        INSERT INTO part SELECT i, pick(i, 1, 20) FROM generate_series(1, 100) i;
        INSERT INTO supplier SELECT i, 'maker ' || i FROM generate_series(1, 20) i;
        INSERT INTO offer SELECT p, 1 + (p + k * 5) % 20
            FROM generate_series(1, 100) p, generate_series(0, 3) k;
        INSERT INTO item SELECT row_number() OVER (), o.* FROM offer o, generate_series(1, 2);
        DELETE FROM offer WHERE (of_partkey, of_suppkey) = (1, 2)""")

    assert found(db, "reference") == {
        "offer(of_partkey) -> part": 0,
        "offer(of_suppkey) -> supplier": 0,
        "item(i_partkey) -> part": 0,
        "item(i_suppkey) -> supplier": 0,
        "item(i_partkey, i_suppkey) -> offer": 2,
    }
    assert repair(db) == (2, 0, 0)


def test_values_find_the_parent_where_names_do_not(db: Connection) -> None:
    db.execute("""
        CREATE TABLE staff (id int PRIMARY KEY, email text UNIQUE, answers_to int);
        CREATE TABLE devices (id uuid PRIMARY KEY);
        CREATE TABLE airports (iata char(3) PRIMARY KEY);
        CREATE TABLE ledgers (id bigint PRIMARY KEY);
        CREATE TABLE trips (
            id int PRIMARY KEY, approved_by int, source uuid, origin varchar(3), booked int,
            nights int, rating int, stripe_id int);
        INSERT INTO staff SELECT i, i || '@example.com', nullif(i / 3, 0)
            FROM generate_series(1, 60) i;
        INSERT INTO devices SELECT md5(i::text)::uuid FROM generate_series(2, 40) i;
        INSERT INTO airports SELECT 'A' || chr(64 + i) || 'X' FROM generate_series(1, 26) i;
        INSERT INTO ledgers SELECT i * 7919 FROM generate_series(1, 100) i;
        INSERT INTO trips
        SELECT i, pick(i, 1, 60), md5((1 + i % 40)::text)::uuid,
               'A' || chr(64 + pick(i, 2, 26)) || 'X', pick(i, 3, 100) * 7919,
               pick(i, 4, 60), pick(i, 5, 5), 5000 + pick(i, 6, 300)
        FROM generate_series(1, 400) i""")

    assert found(db, "reference") == {
        "staff(answers_to) -> staff": 0,
        "trips(approved_by) -> staff": 0,
        "trips(source) -> devices": 10,
        "trips(origin) -> airports": 0,
        "trips(booked) -> ledgers": 0,
    }
    assert repair(db) == (0, 0, 10)


def test_roles_refer_to_a_few_people(db: Connection) -> None:
    db.execute("""
        CREATE TABLE accounts (id int PRIMARY KEY, username text UNIQUE, manager_id int);
        CREATE TABLE boards (id int PRIMARY KEY, owner_id int);
        CREATE TABLE cards (id int PRIMARY KEY, board_id int, created_by_id int, position int);
        INSERT INTO accounts SELECT i, 'u' || i, nullif(i / 10, 0) FROM generate_series(1, 500) i;
        INSERT INTO boards SELECT i, pick(i, 1, 90) FROM generate_series(1, 200) i;
        INSERT INTO cards SELECT i, pick(i, 2, 200), pick(i, 3, 30), pick(i, 4, 200)
            FROM generate_series(1, 1000) i""")

    assert set(found(db, "reference")) == {
        "accounts(manager_id) -> accounts",
        "boards(owner_id) -> accounts",
        "cards(board_id) -> boards",
        "cards(created_by_id) -> accounts",
    }


def test_keys_within_a_tenant(db: Connection) -> None:
    db.execute("""
        CREATE TABLE depot (d_id int PRIMARY KEY, d_name text);
        CREATE TABLE shelf (s_d_id int, s_id int, PRIMARY KEY (s_d_id, s_id));
        CREATE TABLE crate (c_id int PRIMARY KEY, c_d_id int NOT NULL, c_s_id int);
        INSERT INTO depot SELECT generate_series(1, 5);
        INSERT INTO shelf SELECT 1 + i % 5, 1 + i / 5 FROM generate_series(1, 99) i;
        INSERT INTO crate SELECT i, 1 + i % 5, 1 + i / 5 % 20 FROM generate_series(1, 300) i""")

    assert found(db, "reference") == {
        "shelf(s_d_id) -> depot": 0,
        "crate(c_d_id) -> depot": 0,
        "crate(c_d_id, c_s_id) -> shelf": 3,
    }
    assert repair(db) == (0, 0, 3)


def test_a_name_alone_is_not_enough(db: Connection) -> None:
    db.execute("""
        CREATE TABLE users (id int PRIMARY KEY);
        CREATE TABLE visits (id int PRIMARY KEY, user_id int, users int, user_count int);
        INSERT INTO users SELECT generate_series(1, 100);
        INSERT INTO visits SELECT i, pick(i, 1, 300), pick(i, 2, 30), pick(i, 3, 30)
            FROM generate_series(1, 300) i""")
    assert db.rows("SELECT * FROM aic_suggest()") == []


def test_one_to_one_points_one_way(db: Connection) -> None:
    db.execute("""
        CREATE TABLE users (user_id int PRIMARY KEY);
        CREATE TABLE profiles (user_id int PRIMARY KEY);
        CREATE TABLE posts (id int PRIMARY KEY, user_id int);
        INSERT INTO users SELECT generate_series(2, 100);
        INSERT INTO profiles SELECT generate_series(1, 100);
        INSERT INTO posts SELECT i, i FROM generate_series(1, 100) i""")
    assert found(db, "reference") == {"profiles(user_id) -> users": 1, "posts(user_id) -> users": 1}


def test_zero_for_no_parent_is_no_violation(db: Connection) -> None:
    db.execute("""
        CREATE TABLE pages (id int PRIMARY KEY, parent_id int NOT NULL);
        INSERT INTO pages SELECT i, i / 10 FROM generate_series(1, 100) i;
        UPDATE pages SET parent_id = 555 WHERE id = 99""")
    assert found(db, "reference") == {"pages(parent_id) -> pages": 1}
    assert repair(db) == (0, 0, 1)


def test_type_and_id(db: Connection) -> None:
    db.execute("""
        CREATE TABLE posts (id int PRIMARY KEY);
        CREATE TABLE blog_photos (id int PRIMARY KEY);
        CREATE TABLE likes (id int PRIMARY KEY, likeable_type text, likeable_id int NOT NULL);
        INSERT INTO posts SELECT generate_series(2, 50);
        INSERT INTO blog_photos SELECT generate_series(1, 50);
        INSERT INTO likes SELECT i, (ARRAY['Post', 'Blog::Photo', 'Gone'])[1 + i % 3], 1 + i % 50
            FROM generate_series(1, 300) i""")

    assert found(db, "reference") == {
        "likes(likeable_type, likeable_id) -> posts": 2,
        "likes(likeable_type, likeable_id) -> blog_photos": 0,
    }
    assert repair(db) == (2, 0, 0)


def test_partitions_domains_and_tables_without_keys(db: Connection) -> None:
    db.execute("""
        CREATE DOMAIN ident AS bigint;
        CREATE TABLE shops (id ident, spot point, extra json);
        CREATE TABLE sales (id int, day date, shop_id smallint, PRIMARY KEY (id, day))
            PARTITION BY HASH (day);
        CREATE TABLE sales_0 PARTITION OF sales FOR VALUES WITH (MODULUS 2, REMAINDER 0);
        CREATE TABLE sales_1 PARTITION OF sales FOR VALUES WITH (MODULUS 2, REMAINDER 1);
        CREATE TABLE refunds (gone int, sale_id numeric(10));
        CREATE TABLE nothing ();
        ALTER TABLE refunds DROP gone;
        INSERT INTO shops SELECT generate_series(2, 40);
        INSERT INTO sales SELECT i, date '2024-01-01' + pick(i, 1, 90), 1 + i % 40
            FROM generate_series(1, 80) i;
        INSERT INTO refunds SELECT generate_series(50, 81)""")

    assert found(db, "reference") == {"sales(shop_id) -> shops": 2, "refunds(sale_id) -> sales": 1}
    assert repair(db) == (0, 0, 3)


def test_inheritance_and_types_without_equality(db: Connection) -> None:
    db.execute("""
        CREATE TYPE mood AS ENUM ('a', 'b', 'c', 'd'); CREATE DOMAIN feeling AS mood;
        CREATE TABLE base (id int);
        CREATE TABLE posts (title text) INHERITS (base);
        CREATE TABLE old_posts (year int, post_id int) INHERITS (posts);
        CREATE TABLE votes (post_id int, felt feeling, user_ids int2vector) INHERITS (base);
        INSERT INTO posts SELECT generate_series(1, 20);
        INSERT INTO old_posts SELECT i, NULL, 1, 1 FROM generate_series(21, 39) i;
        INSERT INTO votes SELECT i, 1 + i % 40, (enum_range(NULL::mood))[1 + i % 4], '1 2'
            FROM generate_series(1, 200) i""")
    assert found(db, "reference") == {"votes(post_id) -> posts": 5}
    assert repair(db) == (0, 0, 5)


def test_a_large_table_is_sampled_and_then_counted_exactly(db: Connection) -> None:
    db.execute("""
        CREATE TABLE users (id int PRIMARY KEY);
        CREATE TABLE events (id int PRIMARY KEY, user_id int, token text);
        INSERT INTO users SELECT i FROM generate_series(1, 20000) i WHERE i % 100 <> 0;
        INSERT INTO events SELECT i, 1 + i % 20000, md5(greatest(i, 3)::text)
            FROM generate_series(1, 60000) i""")
    assert db.rows("SELECT kind, violations FROM aic_suggest()") == [
        ("reference", 600),
        ("unique", 3),
    ]


def test_a_parent_is_offered_where_a_key_forbids_the_deletion(db: Connection) -> None:
    db.execute("""
        CREATE TABLE users (id int PRIMARY KEY);
        CREATE TABLE orders (id int PRIMARY KEY, user_id int NOT NULL);
        CREATE TABLE lines (id int PRIMARY KEY, order_id int REFERENCES orders);
        INSERT INTO users SELECT generate_series(2, 30);
        INSERT INTO orders SELECT i, i FROM generate_series(1, 30) i;
        INSERT INTO lines VALUES (1, 1)""")
    assert repair(db) == (0, 1, 0)


def test_identifiers_that_are_nearly_unique(db: Connection) -> None:
    db.execute("""
        CREATE TABLE members (
            id int PRIMARY KEY, contact text, login text UNIQUE, slug text, note text,
            badge_no int, sku text UNIQUE, deleted_at date);
        INSERT INTO members SELECT i, i || '@example.com', 'm' || i, 's' || i, 'note ' || i,
            pick(i, 1, 50), 'k' || i FROM generate_series(1, 100) i;
        UPDATE members SET contact = '1@EXAMPLE.com', note = 'note 1' WHERE id IN (2, 3, 4);
        UPDATE members SET deleted_at = '2024-01-01' WHERE id = 4;
        UPDATE members SET login = 'M5' WHERE id = 6;
        UPDATE members SET slug = '' WHERE id > 90""")

    assert found(db, "unique") == {"members(contact)": 3, "members(login)": 1, "members(slug)": 0}
    assert repair(db) == (0, 0, 3)


def test_a_placeholder_makes_no_duplicates(db: Connection) -> None:
    db.execute("""
        CREATE TABLE members AS
        SELECT CASE WHEN i <= 15 THEN 'n/a' ELSE least(i, 499) || '@a.org' END AS email
        FROM generate_series(1, 500) i""")
    assert found(db, "unique") == {"members(email)": 1}
    assert repair(db) == (0, 0, 1)


def test_random_numbers_clash_by_chance(db: Connection) -> None:
    db.execute("""
        CREATE TABLE bookings AS SELECT pick(i, 1, 100000) AS door_code, least(i, 997) AS ticket_no
            FROM generate_series(1, 1000) i""")
    assert found(db, "unique") == {"bookings(ticket_no)": 6}


def test_a_tendency_is_no_dependency(db: Connection) -> None:
    db.execute("""
        CREATE TABLE songs AS
        SELECT 'writer ' || i / 20 AS writer, (i / 20 + (i % 100 < 5)::int) % 7 AS style
        FROM generate_series(0, 999) i""")
    assert found(db, "dependency") == {}


def test_it_keeps_no_lock(db: Connection) -> None:
    db.execute("CREATE TABLE codes AS SELECT generate_series(1, 30) AS id")
    with db.transaction():
        assert found(db, "unique") == {"codes(id)": 0}
        assert db.rows("SELECT FROM pg_locks WHERE relation = 'codes'::regclass") == []


def test_dependencies_beat_guessing(db: Connection) -> None:
    db.execute("""
        CREATE TABLE addresses (id int PRIMARY KEY, zip text, city text, country text, floor int);
        INSERT INTO addresses SELECT i, 'z' || i % 40, 'city ' || i % 40 / 4,
            CASE WHEN pick(i, 1, 50) = 1 THEN 'se' ELSE 'no' END, pick(i, 2, 4)
        FROM generate_series(1, 400) i;
        UPDATE addresses SET city = 'typo' WHERE id IN (1, 2)""")

    assert list(found(db, "dependency")) == ["addresses(zip, city)"]
    assert repair(db) == (0, 0, 2)
    assert db.value("SELECT count(*) FROM addresses WHERE city = 'typo'") == 0


def test_copies_and_soft_deletes(db: Connection) -> None:
    db.execute("""
        CREATE TABLE projects (
            id int PRIMARY KEY, tenant text, slug text UNIQUE, state text, deleted_at timestamptz);
        CREATE TABLE tasks (
            id int PRIMARY KEY, project_id int REFERENCES projects, tenant text,
            project_slug text, state text, is_deleted bool);
        INSERT INTO projects SELECT i, 't' || pick(i, 1, 6), 'project-' || i, 'open',
            CASE WHEN i <= 5 THEN now() END FROM generate_series(1, 50) i;
        INSERT INTO tasks SELECT i, p.id, p.tenant, p.slug, 'open', p.id <= 4
            FROM generate_series(1, 200) i JOIN projects p ON p.id = 1 + i % 50;
        UPDATE tasks SET tenant = 'other' WHERE id IN (10, 11)""")

    assert found(db, "copy") == {
        "tasks(tenant) -> projects": 2,
        "tasks(project_slug) -> projects": 0,
    }
    assert found(db, "soft_delete") == {"tasks(is_deleted) -> projects": 4}
    assert found(db, "reference") == found(db, "dependency") == {}
    assert repair(db) == (0, 0, 6)


def test_constraints_that_are_not_valid(db: Connection) -> None:
    db.execute("""
        CREATE TABLE teams (id int PRIMARY KEY);
        CREATE TABLE players (id int PRIMARY KEY, team_id int, age int, low int, high int);
        INSERT INTO teams VALUES (1);
        INSERT INTO players VALUES (1, 9, 20, 1, 2), (2, 1, -1, 1, 2), (3, 1, 20, 2, 1);
        ALTER TABLE players ADD FOREIGN KEY (team_id) REFERENCES teams NOT VALID,
            ADD CHECK (age > 0) NOT VALID, ADD CHECK (low < high) NOT VALID, ADD CHECK (id > 0)""")

    assert found(db, "declared") == {
        "players(team_id) -> teams": 1,
        "players(age)": 1,
        "players(low, high)": 1,
    }
    assert found(db, "reference") == {}
    assert repair(db) == (1, 0, 2)


def test_it_reads_only_what_the_caller_can_read_whole(
    db: Connection, database: Database, new_role: Callable[..., str]
) -> None:
    role = new_role()
    db.execute(f"""
        CREATE SCHEMA app;
        CREATE TABLE app.users AS SELECT generate_series(1, 30) AS id;
        CREATE TABLE app.posts AS SELECT id AS user_id FROM app.users;
        CREATE TABLE app.secrets AS TABLE app.posts;
        CREATE TABLE app.notes AS TABLE app.posts;
        ALTER TABLE app.notes ENABLE ROW LEVEL SECURITY;
        GRANT SELECT ON app.users, app.posts, app.notes TO {role}""")
    clerk = database.connect(role)
    query = "SELECT \"table\"::oid FROM aic_suggest('{app}') WHERE kind = 'reference'"
    assert clerk.column(query) == []

    db.execute(f"GRANT USAGE ON SCHEMA app TO {role}")
    clerk.execute("SET default_transaction_read_only = on")
    assert clerk.column(query) == [db.value("SELECT 'app.posts'::regclass::oid")]
    assert ["app.notes" in notice and "row security" in notice for notice in clerk.notices] == [
        True
    ]
    assert clerk.rows("SELECT * FROM aic_suggest()") == []


def test_a_table_that_cannot_be_read_is_skipped_with_a_warning(db: Connection) -> None:
    db.execute("""
        CREATE FOREIGN DATA WRAPPER idle; CREATE SERVER nowhere FOREIGN DATA WRAPPER idle;
        CREATE FOREIGN TABLE remote (id int) SERVER nowhere;
        CREATE TABLE codes AS SELECT generate_series(1, 30) AS id""")
    assert db.column("SELECT kind FROM aic_suggest()") == ["unique"]
    assert ["table remote" in notice for notice in db.notices] == [True]


def test_progress_and_bad_arguments(db: Connection) -> None:
    db.fails("3F000", "SELECT aic_suggest('{missing}')")
    db.fails("22023", "SELECT aic_suggest('{NULL}')")
    assert db.rows("SELECT * FROM aic_suggest('{}')") == []

    db.execute("CREATE TABLE codes AS SELECT generate_series(1, 20000) AS id")
    db.execute("SET aic.progress_interval = '1ms'; SELECT aic_suggest()")
    assert "pg_aic is trying keys of several columns: 1 of 1" in db.notices


def test_arrays_of_keys(db: Connection) -> None:
    db.execute("""
        CREATE TABLE tags (id int PRIMARY KEY);
        CREATE TABLE notes (id int PRIMARY KEY, tag_ids int[], scores int[]);
        INSERT INTO tags SELECT generate_series(1, 30);
        INSERT INTO notes SELECT i, ARRAY[pick(i, 1, 30), pick(i, 2, 30)], ARRAY[pick(i, 3, 30)]
            FROM generate_series(1, 100) i;
        UPDATE notes SET tag_ids = '{77, 3, 88, 1}' WHERE id = 1;
        UPDATE notes SET tag_ids = '{NULL}' WHERE id = 2""")

    assert found(db, "reference") == {"notes(tag_ids) -> tags": 2}
    assert repair(db) == (0, 0, 1)
    assert db.value("SELECT tag_ids FROM notes WHERE id = 1") == [3, 1]


def test_counts_and_sums(db: Connection) -> None:
    db.execute("""
        CREATE TABLE carts (id int PRIMARY KEY, size int, live int, due numeric(8, 2), stars int);
        CREATE TABLE items (
            id int PRIMARY KEY, cart_id int, amount int, price numeric(8, 3), deleted bool);
        INSERT INTO items SELECT i, pick(i, 1, 60), pick(i, 2, 4), pick(i, 3, 9000) / 1000.0,
            i % 5 = 0 FROM generate_series(1, 300) i;
        INSERT INTO carts
        SELECT i, count(t), count(t) FILTER (WHERE NOT deleted), sum(amount * price), pick(i, 4, 6)
        FROM generate_series(1, 80) i LEFT JOIN items t ON cart_id = i GROUP BY i;
        UPDATE carts SET size = size + 1 WHERE id IN (1, 80);
        UPDATE carts SET due = NULL WHERE id = 2""")

    assert found(db, "counter") == {
        "carts(size) -> items": 2,
        "carts(live) -> items": 0,
        "carts(due) -> items": 1,
    }
    assert repair(db) == (0, 0, 3)


@pytest.mark.parametrize("nullable", [True, False])
@pytest.mark.parametrize("key", [None, "NOT VALID", "ON DELETE CASCADE NOT VALID"])
def test_children_follow_a_merge_even_where_losing_them_is_cheaper(
    db: Connection, nullable: bool, key: str | None
) -> None:
    db.execute(f"""
        CREATE TABLE users (id int PRIMARY KEY, email text, login text, orders_count int);
        CREATE TABLE orders (id int PRIMARY KEY, user_id int {"" if nullable else "NOT NULL"});
        INSERT INTO users SELECT i, greatest(i, 3) || '@example.com', 'u' || least(i, 99), 1
            FROM generate_series(1, 100) i;
        INSERT INTO orders SELECT i, i FROM generate_series(1, 100) i;
        DELETE FROM users WHERE id = 50""")
    if key:
        db.execute(f"ALTER TABLE orders ADD FOREIGN KEY (user_id) REFERENCES users {key}")

    assert found(db, "unique").items() >= {("users(email)", 3), ("users(login)", 1)}
    repair(db)

    assert db.column("SELECT user_id FROM orders WHERE id IN (2, 3, 100) ORDER BY id") == [1, 1, 99]
    assert db.value("SELECT orders_count FROM users WHERE id = 1") == 3
    assert db.value("SELECT count(user_id) FROM orders") == 99


def test_entangled_dependencies_are_repaired_together(db: Connection) -> None:
    db.execute("""
        CREATE TABLE sales AS
        SELECT i AS id, 's' || i % 20 AS shop, 'n' || i % 20 AS name, 'a' || i % 5 AS area
        FROM generate_series(1, 400) i;
        CREATE TEMP TABLE right_sales AS TABLE sales;
        UPDATE sales SET shop = 'typo' WHERE id = 1;
        UPDATE sales SET name = 'typo' WHERE id = 2;
        UPDATE sales SET area = 'typo' WHERE id IN (2, 3)""")

    assert found(db, "dependency") == {
        "sales(shop, name)": 1,
        "sales(name, shop)": 1,
        "sales(shop, area)": 2,
        "sales(name, area)": 1,
    }
    assert repair(db) == (0, 0, 3)
    assert db.rows("TABLE sales EXCEPT TABLE right_sales") == []


def test_a_full_key_is_cleared_whole(db: Connection) -> None:
    db.execute("""
        CREATE TABLE p (a int, b int, PRIMARY KEY (a, b)); CREATE TABLE c (a int, b int);
        INSERT INTO c VALUES (1, NULL), (1, 1);
        ALTER TABLE c ADD CONSTRAINT k FOREIGN KEY (a, b) REFERENCES p MATCH FULL NOT VALID""")
    assert repair(db) == (0, 0, 2)
    db.execute("ALTER TABLE c VALIDATE CONSTRAINT k")


def test_no_later_duplicate_takes_undeclared_children_along(db: Connection) -> None:
    db.execute("""
        CREATE TABLE users (id int PRIMARY KEY, email text NOT NULL);
        CREATE TABLE orders (id int PRIMARY KEY, user_id int NOT NULL);
        INSERT INTO users SELECT i, 'u' || i || '@example.com' FROM generate_series(1, 200) i;
        INSERT INTO orders SELECT i, 1 + i % 200 FROM generate_series(1, 1000) i""")
    define(db)
    db.execute("SELECT aic_enforce('found', 'repair')")
    db.fails("23000", "UPDATE users SET email = 'u1@example.com' WHERE id = 2")


def test_a_total_counts_quantities_that_are_all_one_so_far(db: Connection) -> None:
    db.execute("""
        CREATE TABLE bills (id int PRIMARY KEY, total numeric);
        CREATE TABLE lines (id int PRIMARY KEY, bill_id int, price numeric, quantity int);
        INSERT INTO lines SELECT i, 1 + i % 100, pick(i, 1, 50), 1 FROM generate_series(1, 400) i;
        INSERT INTO bills SELECT bill_id, sum(price) FROM lines GROUP BY 1""")
    assert "c.price * c.quantity" in db.value(
        "SELECT rule FROM aic_suggest() WHERE kind = 'counter'"
    )
