# `make help` lists the targets. PG picks a PostgreSQL from pgrx-config.toml, and PG_CONFIG
# names any other. ARGS goes to the runner behind test, conformance, bench and fuzz.

ifdef PG_CONFIG
override PG := $(shell '$(PG_CONFIG)' --version | sed 's/^PostgreSQL \([0-9]*\).*/\1/')
export PG_CONFIG
endif
PG ?= 15
CARGO_TARGET_DIR ?= target
CONFORMANCE ?= ../shared/conformance
SUITES ?= theory regressions repairs updates queries groups planning commit operations tools workflow

# Each version keeps its own copy, so that `sudo make install` after `make` needs no cargo.
AIC_LIBRARY := $(abspath $(CARGO_TARGET_DIR))/pg$(PG)/pg_aic.so
export PG AIC_LIBRARY

SOURCES := Cargo.toml Cargo.lock pgrx-config.toml $(shell find $(wildcard src crates sql) -type f)
TOOLS := .deps/venv/bin
PYTHON := $(TOOLS)/python
BENCH_SERVER := -c shared_buffers=2GB -c work_mem=64MB -c jit=off -c max_wal_size=8GB

.PHONY: build install demo psql test test-15 test-16 test-17 test-18 lint lint-fuzz conformance bench \
	check-17 fuzz package clean help tools
.NOTPARALLEL:
.DELETE_ON_ERROR:

build: $(AIC_LIBRARY) ## build the extension, installing what that needs

$(AIC_LIBRARY): $(SOURCES)
	@scripts/setup build
	scripts/cargo build --release
	@install -D $(CARGO_TARGET_DIR)/release/libpg_aic.so $@

install: build ## install into the PostgreSQL of PG_CONFIG, below DESTDIR if set
	scripts/install-files '$(DESTDIR)'

demo: build ## audit and repair a small shop on a throwaway server
	@scripts/with-server psql -Xq -v ON_ERROR_STOP=1 -P pager=off -f examples/demo.sql

psql: build ## open that shop in psql
	@scripts/with-server sh -c 'psql -Xq -v ON_ERROR_STOP=1 -o /dev/null -f examples/shop.sql && psql'

test: build tools ## run all tests; test-15 to test-18 pick the version
	@scripts/setup test
	@scripts/test $(ARGS)

test-15 test-16 test-17 test-18:
	@$(MAKE) --no-print-directory test PG=$(@:test-%=%) PG_CONFIG=

# The release profile lets clippy reuse the build's bindings and C++ objects.
lint: tools ## check formatting, and run clippy, shellcheck, ruff and mypy
	@scripts/setup build lint
	cargo fmt --all --check
	cargo fmt --check --manifest-path fuzz/Cargo.toml
	scripts/cargo clippy --release --workspace --all-targets -- -D warnings
	$(TOOLS)/shellcheck .ci/run $(filter-out %.txt %.supp,$(wildcard scripts/*))
	$(TOOLS)/ruff format --check
	$(TOOLS)/ruff check
	$(TOOLS)/mypy

check-17: ## type-check for PostgreSQL 17 without installing it
	@scripts/setup compiler
	scripts/check-version 17

# They are a workspace of their own, so this compiles the SAT solver and libFuzzer.
lint-fuzz:
	@scripts/setup build lint
	CXXFLAGS=-O0 cargo clippy --manifest-path fuzz/Cargo.toml --target-dir fuzz/target -- -D warnings

conformance: build tools ## run the conformance SUITES in the folder CONFORMANCE
ifdef ARGS
	scripts/with-server $(PYTHON) $(CONFORMANCE)/run $(ARGS)
else
	@scripts/conformance $(CONFORMANCE) $(SUITES)
endif

bench: build tools ## time repairs and commits against hand-written SQL and clingo
	scripts/with-server $(BENCH_SERVER) $(PYTHON) bench/run.py $(ARGS)

fuzz: ## fuzz the parsers; ARGS='SECONDS [TARGET...]'
	@scripts/setup compiler
	scripts/fuzz $(ARGS)

package: build ## leave a Debian package and a tarball in dist/
	@scripts/setup package
	scripts/package

clean: ## remove everything that make built or fetched
	rm -rf target dist .deps fuzz/target

tools:
	@scripts/setup python

help:
	@sed -n 's/^\([a-z0-9-]*\):.*## /\1:/p' Makefile | awk -F: '{ printf "make %-12s %s\n", $$1, $$2 }'
