"""Each way to install gives a server that can repair, with nothing left in the checkout."""

import os
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

import pytest

from servers import ROOT, Server

Servers = Callable[[], Server]


def run(*command: str | Path, **env: str) -> str:
    done = subprocess.run(command, env=os.environ | env, stdout=subprocess.PIPE, check=True)
    return done.stdout.decode().strip()


class Target:
    """A server without pg_aic's files."""

    def __init__(self, server: Server) -> None:
        self.server, self.root = server.start(), Path(server.host, "stage")
        self.pg_config = str(Path(server.host, "pg_config").readlink())
        self.libraries, shared = (
            self.root / run(self.pg_config, option).lstrip("/")
            for option in ("--pkglibdir", "--sharedir")
        )
        self.extensions = shared / "extension"
        for file in [*self.libraries.glob("pg_aic*"), *self.extensions.glob("pg_aic*")]:
            file.unlink()
        with server.database().connect() as db:
            assert not db.has_extension("pg_aic")

    def assert_repairs(self) -> None:
        with self.server.database().connect() as db:
            db.execute("CREATE EXTENSION pg_aic VERSION '0.1.0'; ALTER EXTENSION pg_aic UPDATE")
            db.execute("DROP EXTENSION pg_aic; CREATE EXTENSION pg_aic")
            db.load_shop().execute("DELETE FROM customers WHERE id = 1")
            assert db.ids() == [2, 20, 200]


@pytest.fixture
def target(new_server: Servers) -> Target:
    return Target(new_server())


@pytest.fixture(scope="module")
def dist(tmp_path_factory: pytest.TempPathFactory) -> Path:
    if not shutil.which("dpkg-shlibdeps"):
        pytest.skip("packaging needs dpkg-dev")
    folder = tmp_path_factory.mktemp("dist")
    run(ROOT / "scripts/package", folder)
    return folder


def test_the_debian_package(dist: Path, target: Target) -> None:
    if not target.pg_config.startswith("/usr/lib/postgresql/"):
        pytest.skip("the package is for Debian's PostgreSQL")
    [package] = dist.glob("*.deb")
    assert "postgresql-" in run("dpkg-deb", "--field", package, "Depends")
    run("dpkg-deb", "--extract", package, target.root)
    target.assert_repairs()


def test_the_tarball(dist: Path, target: Target, tmp_path: Path) -> None:
    [tarball] = dist.glob("*.tar.gz")
    run("tar", "-C", tmp_path, "--strip-components=1", "-xzf", tarball)
    run("cp", *tmp_path.glob("lib/*"), target.libraries)
    run("cp", *tmp_path.glob("extension/*"), target.extensions)
    target.assert_repairs()


def test_a_clone(target: Target, tmp_path: Path) -> None:
    """It takes the library that is under test in place of compiling one, which takes minutes."""
    if not (ROOT / ".git").exists() or not shutil.which("git"):
        pytest.skip("this is no git checkout")
    clone = tmp_path / "clone"
    run("git", "clone", "--quiet", ROOT.as_uri(), clone)
    run("cargo", "metadata", "--locked", "--no-deps", "--manifest-path", clone / "Cargo.toml")

    major = run(target.pg_config, "--version").split()[1].split(".")[0]
    built = clone / f"target/pg{major}/pg_aic.so"
    built.parent.mkdir(parents=True)
    shutil.copyfile(os.environ.get("AIC_LIBRARY", ROOT / "target/release/libpg_aic.so"), built)

    settings = [
        f"PG_CONFIG={target.pg_config}",
        f"DESTDIR={target.root}",
        "CARGO_TARGET_DIR=target",
    ]
    run("make", "-C", clone, "install", *settings, MAKEFLAGS="")
    shutil.rmtree(clone)
    target.assert_repairs()
