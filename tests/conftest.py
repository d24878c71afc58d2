"""Fixtures. The run starts its own server, and each test gets a database of its own.

After a test, amcheck must find each B-tree of its database whole, unless the test is marked
`damages_index`.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack

import pytest

from servers import Connection, Database, Server


@pytest.fixture(scope="session")
def server() -> Iterator[Server]:
    """The server that tests share. One that stops or reconfigures a server takes `new_server`."""
    for name in ("PGHOSTADDR", "PGSERVICE", "PGOPTIONS"):
        os.environ.pop(name, None)
    server = Server()
    try:
        yield server.start()
    finally:
        server.remove()


@pytest.fixture
def cleanup() -> Iterator[ExitStack]:
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def new_database(
    server: Server, cleanup: ExitStack, request: pytest.FixtureRequest
) -> Callable[..., Database]:
    """Makes further databases, with the arguments of `Server.create_database`."""
    whole = request.node.get_closest_marker("damages_index") is None

    def create(options: str = "", *, extension: bool = True) -> Database:
        database = server.create_database(options, extension=extension)
        cleanup.callback(database.drop, check_indexes=whole)
        return database

    return create


@pytest.fixture
def database(new_database: Callable[..., Database]) -> Database:
    """An empty database with the extension, for further connections, psql and pg_dump."""
    return new_database()


@pytest.fixture
def db(database: Database) -> Connection:
    """A superuser's connection to `database`."""
    return database.connect()


@pytest.fixture(scope="module")
def shared(server: Server) -> Iterator[Connection]:
    """One database for all tests of a module that roll back what they do."""
    database = server.create_database()
    yield database.connect()
    database.drop()


@pytest.fixture
def enforced_shop(db: Connection) -> Connection:
    """`db` with tests/fixtures/shop.sql, repaired at every commit."""
    return db.load_shop()


@pytest.fixture
def new_role(server: Server) -> Callable[..., str]:
    """Makes roles that can log in. They outlive the test, so each has a name of its own."""

    def create(options: str = "") -> str:
        name = f"role_{next(server.numbers)}"
        server.administer(f"CREATE ROLE {name} LOGIN {options}")
        return name

    return create


@pytest.fixture
def new_server(cleanup: ExitStack) -> Callable[[], Server]:
    """Makes further servers: `new_server().start()`, or `new_server().follow(primary)`."""

    def create() -> Server:
        server = Server()
        cleanup.callback(server.remove)
        return server

    return create
