"""Tables and rules for clients to fight over, with plain SQL that lists the violations."""

from collections.abc import Sequence
from dataclasses import dataclass

from shapes import TABLES, Shapes, text

Values = Sequence[str | None]


def numbers(count: int) -> Values:
    return [str(number) for number in range(count)]


IDS = numbers(16)
FEW = numbers(4)
REFERENCES = [*numbers(8), None]
FLAGS = ["true", "false"]
RARELY = ["true", "false", "false", "false"]
WORDS = ["oak", "Oak", "OAK", "elm", "ELM", "ash", "Ash", "fir", "yew", "Yew", None]
AMOUNTS = ["1", "1.0", "1.00", "2", "2.0", "0", "-0.0", "0.5", "0.50", "1e1", "10", "NaN", None]
SPANS = [f"[{start},{start + size})" for start in range(12) for size in (0, 1, 2, 4)]


@dataclass(frozen=True)
class Table:
    """Something that clients write to, with the values that they choose from. It has an `id`."""

    name: str
    columns: dict[str, Values]
    has_key: bool = True
    is_partition: bool = False


@dataclass(frozen=True)
class Scenario:
    name: str
    schema: str
    tables: list[Table]
    rule_sets: list[str]
    violations: list[str]
    # Further SQLSTATEs with which a commit may fail.
    refusals: tuple[str, ...] = ()


def orphans(child: str, column: str, parent: str) -> str:
    return (
        f"SELECT c FROM {child} c WHERE {column} IS NOT NULL"
        f" AND NOT EXISTS (SELECT FROM {parent} p WHERE p.id = c.{column})"
    )


def pairs(table: str, condition: str) -> str:
    return f"SELECT (a, b) FROM {table} a, {table} b WHERE a.id < b.id AND {condition}"


SCENARIOS = [
    Scenario(
        "cascade",
        """CREATE TABLE shops (id int PRIMARY KEY);
           CREATE TABLE shelves (id int PRIMARY KEY, shop int);
           CREATE TABLE jars (id int PRIMARY KEY, shelf bigint);
           CREATE INDEX ON shelves (shop); CREATE INDEX ON jars (shelf)""",
        [
            Table("shops", {"id": numbers(8)}),
            Table("shelves", {"id": numbers(8), "shop": REFERENCES}),
            Table("jars", {"id": IDS, "shelf": REFERENCES}),
        ],
        [
            """shelves s, NOT shops(id = s.shop) => DELETE s;
               jars j, NOT shelves(id = j.shelf) => DELETE j"""
        ],
        [orphans("shelves", "shop", "shops"), orphans("jars", "shelf", "shelves")],
    ),
    Scenario(
        "placeholder",
        """CREATE TABLE makers (id bigint PRIMARY KEY, name text);
           CREATE TABLE tools (id int, maker int);
           CREATE INDEX ON tools (maker)""",
        [
            Table("makers", {"id": numbers(8), "name": WORDS}),
            Table("tools", {"id": IDS, "maker": REFERENCES}, has_key=False),
        ],
        ["tools t, NOT makers(id = t.maker) => INSERT makers(name = 'unknown')"],
        [orphans("tools", "maker", "makers")],
    ),
    Scenario(
        "unique",
        """CREATE TABLE mails (id int PRIMARY KEY, word citext);
           CREATE TABLE prices (id int PRIMARY KEY, amount numeric);
           CREATE TABLE nicks (id int PRIMARY KEY, word text);
           CREATE INDEX ON mails (word); CREATE INDEX ON prices (amount);
           CREATE INDEX ON nicks (lower(word))""",
        [
            Table("mails", {"id": IDS, "word": WORDS}),
            Table("prices", {"id": IDS, "amount": AMOUNTS}),
            Table("nicks", {"id": IDS, "word": WORDS}),
        ],
        [
            """mails a, mails(word = a.word) b WHERE a.id < b.id => DELETE b;
               prices a, prices(amount = a.amount) b WHERE a.id <> b.id => DELETE a | DELETE b;
               nicks a, nicks b WHERE lower(a.word) = lower(b.word) AND a.id < b.id
                   => UPDATE b SET word = NULL"""
        ],
        [
            pairs("mails", "a.word = b.word"),
            pairs("prices", "a.amount = b.amount"),
            pairs("nicks", "lower(a.word) = lower(b.word)"),
        ],
    ),
    Scenario(
        "overlap",
        """CREATE TABLE stays (id int PRIMARY KEY, room int, span int4range, dropped bool);
           CREATE TABLE shifts (id int PRIMARY KEY, span int4range);
           CREATE INDEX ON stays (room); CREATE INDEX ON shifts USING gist (span)""",
        [
            Table("stays", {"id": IDS, "room": numbers(2), "span": SPANS, "dropped": RARELY}),
            Table("shifts", {"id": IDS, "span": SPANS}),
        ],
        [
            """stays a, stays(room = a.room) b
                   WHERE a.id < b.id AND a.span && b.span AND NOT a.dropped AND NOT b.dropped
                   => UPDATE a SET dropped = true | UPDATE b SET dropped = true;
               shifts a, shifts b WHERE a.id < b.id AND a.span && b.span => DELETE b"""
        ],
        [
            pairs("stays", "a.room = b.room AND a.span && b.span AND NOT (a.dropped OR b.dropped)"),
            pairs("shifts", "a.span && b.span"),
        ],
    ),
    Scenario(
        "at_least_one",
        """CREATE TABLE rowers (id int PRIMARY KEY, boat int, steers bool);
           CREATE TABLE guards (id int PRIMARY KEY, awake bool);
           CREATE INDEX ON rowers (boat); INSERT INTO guards VALUES (0, true)""",
        [
            Table("rowers", {"id": IDS, "boat": FEW, "steers": FLAGS}),
            Table("guards", {"id": FEW, "awake": FLAGS}),
        ],
        [
            """rowers r, NOT rowers(boat = r.boat WHERE steers) => UPDATE r SET steers = true;
               NOT guards(WHERE awake)"""
        ],
        [
            "SELECT boat FROM rowers GROUP BY boat HAVING NOT bool_or(steers)",
            "SELECT 'nobody is awake' WHERE NOT EXISTS (SELECT FROM guards WHERE awake)",
        ],
    ),
    Scenario(
        "soft_delete",
        """CREATE TABLE folders (id int PRIMARY KEY, parent int, hidden bool);
           CREATE TABLE files (id int PRIMARY KEY, folder int, hidden bool);
           CREATE INDEX ON folders (parent); CREATE INDEX ON files (folder)""",
        [
            Table("folders", {"id": numbers(8), "parent": REFERENCES, "hidden": RARELY}),
            Table("files", {"id": IDS, "folder": REFERENCES, "hidden": RARELY}),
        ],
        [
            """folders p, folders(parent = p.id) c WHERE p.hidden AND NOT c.hidden
                   => UPDATE c SET hidden = true;
               folders p, files(folder = p.id) c WHERE p.hidden AND NOT c.hidden
                   => UPDATE c SET hidden = true"""
        ],
        [
            "SELECT c FROM folders p JOIN folders c ON c.parent = p.id AND p.hidden > c.hidden",
            "SELECT c FROM folders p JOIN files c ON c.folder = p.id AND p.hidden > c.hidden",
        ],
    ),
    Scenario(
        "three_tables",
        """CREATE TABLE ships (id int PRIMARY KEY, ferry bool);
           CREATE TABLE crates (id int PRIMARY KEY, ship int);
           CREATE TABLE goods (id int PRIMARY KEY, crate int, risky bool);
           CREATE TABLE permits (id int PRIMARY KEY, ship int);
           CREATE INDEX ON crates (ship); CREATE INDEX ON goods (crate);
           CREATE INDEX ON permits (ship)""",
        [
            Table("ships", {"id": FEW, "ferry": FLAGS}),
            Table("crates", {"id": FEW, "ship": FEW}),
            Table("goods", {"id": numbers(8), "crate": FEW, "risky": FLAGS}),
            Table("permits", {"id": numbers(8), "ship": FEW}),
        ],
        [
            """goods g, crates(id = g.crate) c, ships(id = c.ship) s WHERE g.risky AND s.ferry
                   => DELETE g;
               goods g, crates(id = g.crate) c, NOT permits(ship = c.ship) WHERE NOT g.risky
                   => DELETE c"""
        ],
        [
            """SELECT g FROM goods g JOIN crates c ON c.id = g.crate JOIN ships s ON s.id = c.ship
               WHERE risky AND ferry""",
            """SELECT g FROM goods g JOIN crates c ON c.id = g.crate
               WHERE NOT risky AND NOT EXISTS (SELECT FROM permits p WHERE p.ship = c.ship)""",
        ],
    ),
    Scenario(
        "exemption",
        """CREATE TABLE senders (id int PRIMARY KEY, parcel int, land int);
           CREATE TABLE takers (id int PRIMARY KEY, parcel int, land int);
           CREATE TABLE stamps (id int PRIMARY KEY);
           CREATE INDEX ON senders (parcel); CREATE INDEX ON takers (parcel)""",
        [
            Table("senders", {"id": FEW, "parcel": FEW, "land": FEW}),
            Table("takers", {"id": FEW, "parcel": FEW, "land": FEW}),
            Table("stamps", {"id": FEW}),
        ],
        [
            """senders s, takers(parcel = s.parcel) t,
                   NOT stamps(id = s.parcel WHERE s.land = t.land) => DELETE t"""
        ],
        [
            """SELECT (s, t) FROM senders s JOIN takers t USING (parcel)
               WHERE s.land <> t.land OR parcel NOT IN (SELECT id FROM stamps)"""
        ],
    ),
    Scenario(
        "partitions",
        """CREATE TABLE farms (id int PRIMARY KEY) PARTITION BY HASH (id);
           CREATE TABLE farms_0 PARTITION OF farms FOR VALUES WITH (MODULUS 2, REMAINDER 0);
           CREATE TABLE farms_1 PARTITION OF farms FOR VALUES WITH (MODULUS 2, REMAINDER 1);
           CREATE TABLE cows (id int PRIMARY KEY, farm int, name text) PARTITION BY RANGE (id);
           CREATE TABLE cows_low PARTITION OF cows FOR VALUES FROM (0) TO (8);
           CREATE TABLE cows_high (name text, farm int, id int NOT NULL);
           ALTER TABLE cows ATTACH PARTITION cows_high DEFAULT;
           CREATE INDEX ON cows (farm); CREATE INDEX ON cows (name)""",
        [
            Table("farms", {"id": numbers(8)}),
            Table("cows", {"id": IDS, "farm": REFERENCES, "name": WORDS}),
            Table("cows_high", {"id": IDS[8:], "farm": FEW, "name": WORDS}, is_partition=True),
        ],
        [
            """cows c, NOT farms(id = c.farm) => DELETE c;
               cows a, cows(name = a.name) b WHERE a.id < b.id => UPDATE b SET name = NULL"""
        ],
        [orphans("cows", "farm", "farms"), pairs("cows", "a.name = b.name")],
    ),
    Scenario(
        "several_sets",
        """CREATE TABLE clubs (id int PRIMARY KEY, name text);
           CREATE TABLE fans (id int PRIMARY KEY, club int, town int);
           CREATE TABLE towns (id int PRIMARY KEY);
           CREATE INDEX ON clubs (name); CREATE INDEX ON fans (club)""",
        [
            Table("clubs", {"id": numbers(8), "name": WORDS}),
            Table("fans", {"id": IDS, "club": REFERENCES, "town": REFERENCES}),
            Table("towns", {"id": numbers(8)}),
        ],
        [
            "fans f, NOT clubs(id = f.club) => UPDATE f SET club = NULL",
            "fans f, NOT towns(id = f.town) => INSERT towns",
            "clubs a, clubs(name = a.name) b WHERE a.id < b.id => DELETE b",
        ],
        [
            orphans("fans", "club", "clubs"),
            orphans("fans", "town", "towns"),
            pairs("clubs", "a.name = b.name"),
        ],
    ),
    Scenario(
        "limit",
        """CREATE TABLE tokens (id int PRIMARY KEY, owner int);
           CREATE TABLE halls (id int PRIMARY KEY, seats int);
           CREATE TABLE parties (id int PRIMARY KEY, hall int, size int);
           CREATE INDEX ON tokens (owner); CREATE INDEX ON parties (hall)""",
        [
            Table("tokens", {"id": IDS, "owner": numbers(3)}),
            Table("halls", {"id": numbers(2), "seats": ["3", "5", None]}),
            Table("parties", {"id": numbers(8), "hall": numbers(2), "size": ["-1", *FEW, None]}),
        ],
        [
            """tokens t WHERE (SELECT count(*) FROM tokens WHERE owner = t.owner) > 2 => DELETE t;
               parties p, halls(id = p.hall) h
                   WHERE (SELECT sum(size) FROM parties WHERE hall = h.id) > h.seats => DELETE p"""
        ],
        [
            "SELECT owner FROM tokens GROUP BY owner HAVING count(*) > 2",
            """SELECT h.id FROM halls h JOIN parties ON hall = h.id
               GROUP BY h.id HAVING sum(size) > seats""",
        ],
    ),
    Scenario(
        "counter",
        """CREATE TABLE posts (id int PRIMARY KEY, replies int);
           CREATE TABLE comments (id int PRIMARY KEY, post int, hidden bool);
           CREATE INDEX ON comments (post)""",
        [
            Table("posts", {"id": FEW, "replies": ["0", *FEW, None]}),
            Table("comments", {"id": IDS, "post": [*FEW, None], "hidden": RARELY}),
        ],
        [
            """posts p, (SELECT count(*) AS n FROM comments WHERE post = p.id AND NOT hidden) c
                   WHERE p.replies IS DISTINCT FROM c.n => UPDATE p SET replies = c.n"""
        ],
        [
            """SELECT p.id FROM posts p LEFT JOIN comments c ON post = p.id AND NOT hidden
               GROUP BY p.id HAVING replies IS DISTINCT FROM count(c.id)"""
        ],
    ),
    Scenario(
        "balance",
        """CREATE TABLE accounts (id int PRIMARY KEY, balance numeric);
           CREATE TABLE postings (id int PRIMARY KEY, account int, amount numeric);
           CREATE INDEX ON postings (account)""",
        [
            Table("accounts", {"id": FEW, "balance": ["0", "0.0", "2"]}),
            Table(
                "postings", {"id": IDS, "account": FEW, "amount": ["2", "1.50", "-2", "0", None]}
            ),
        ],
        [
            """accounts a,
                   (SELECT coalesce(sum(amount), 0) AS n FROM postings WHERE account = a.id) s
                   WHERE a.balance <> s.n => UPDATE a SET balance = s.n;
               accounts a WHERE (SELECT sum(amount) FROM postings WHERE account = a.id) < 0"""
        ],
        [
            """SELECT a.id FROM accounts a LEFT JOIN postings ON account = a.id
               GROUP BY a.id HAVING balance <> coalesce(sum(amount), 0) OR sum(amount) < 0"""
        ],
    ),
]


def random_scenario(seed: int, *, subqueries: bool) -> Scenario:
    random = Shapes(seed, subqueries=subqueries)
    schema, shapes = random.schema(), random.shapes(3)
    values = [*numbers(3), None]
    tables = [Table(name, {"id": FEW, "x": values, "y": values}) for name in TABLES]
    violations = [shape.violations for shape in shapes]
    # Updates that copy from each other can reach a limit.
    return Scenario(f"random {seed}", schema, tables, [text(shapes)], violations, ("54000",))
