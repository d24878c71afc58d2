"""A script and batches leave what aic_apply_best leaves, on random problems."""

from collections.abc import Iterator

import psycopg
import pytest

from naive_problems import FAMILIES
from naive_queries import QUERY_FAMILIES
from servers import Connection, seeds
from test_random import Comparison, draw


@pytest.fixture
def scratch(shared: Connection) -> Iterator[Connection]:
    """`shared` for a test that commits."""
    shared.execute("CREATE SCHEMA scratch; SET search_path = scratch, public")
    yield shared
    shared.execute("SELECT aic_drop('s', if_exists => true); DROP SCHEMA scratch CASCADE")


@pytest.mark.parametrize("family", list(dict.fromkeys([*FAMILIES, *QUERY_FAMILIES])))
@pytest.mark.parametrize("seed", seeds(8))
def test_every_way_gives_the_first_repair(scratch: Connection, family: str, seed: int) -> None:
    oracle = draw(family, seed)
    print(oracle.problem.script())
    scratch.execute(oracle.problem.script())
    contents = Comparison(scratch, oracle, seed).contents
    try:
        with scratch.transaction(force_rollback=True):
            scratch.execute("SELECT aic_apply_best('s')")
            wanted = contents()
    except psycopg.IntegrityError:
        scratch.fails("23000", "CALL aic_apply_batches('s')")
        return
    except psycopg.errors.ObjectNotInPrerequisiteState:
        pytest.skip("the first repair cannot be applied")

    with scratch.transaction(force_rollback=True):
        scratch.execute(scratch.value("SELECT aic_script(aic_repairs('s', max_repairs => 1))"))
        assert contents() == wanted, "script"

    scratch.execute("CALL aic_apply_batches('s', batch_size => 1)")
    # To STORED, each batch is a repair of its own.
    assert contents() == wanted or "STORED" in oracle.problem.script(), "batches"
    assert scratch.rows("SELECT * FROM aic_violations('s')") == []
