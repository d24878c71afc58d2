# shellcheck shell=bash
# What the scripts in this folder share. Source it; it runs nothing.

set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

fail() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# Prints the comment that opens the calling script.
usage() {
    sed -n '2,/^$/s/^# \?//p' "$0" >&2
    exit 2
}

extension_version() {
    sed -n "s/^default_version = '\(.*\)'/\1/p" "$root/pg_aic.control"
}

# PG_CONFIG if set, else the entry of pgrx-config.toml for the major version PG.
pg_config_path() {
    if [[ -n ${PG_CONFIG:-} ]]; then
        type -P "$PG_CONFIG" || fail "PG_CONFIG is $PG_CONFIG, which is not a program"
        return
    fi
    local key=pg${PG:-15} path
    path=$(sed -n "s/^$key *= *\"\(.*\)\".*/\1/p" "$root/pgrx-config.toml")
    [[ -n $path ]] || fail "pgrx-config.toml has no entry $key"
    [[ $path == /* ]] || path=$root/$path
    echo "$path"
}

pg_config() {
    local path
    path=$(pg_config_path) || exit
    [[ -x $path ]] || fail "$path is missing; \`make build\` installs it"
    "$path" "$@"
}

pg_major() {
    pg_config --version | sed 's/^PostgreSQL \([0-9]*\).*/\1/'
}
