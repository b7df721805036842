#!/usr/bin/env bash
# Installs what is missing, then lints, checks types and runs pytest with these arguments.
# Without root, the live tests are skipped.
# shellcheck source=mininet_scripts/setup.sh
source "$(dirname "$0")/setup.sh"

[ "$(id -u)" != 0 ] || install_test_tools
install_hybridsdn test
cd "$root"
as_owner "$venv/bin/ruff" check .
as_owner "$venv/bin/ruff" format --check .
as_owner "$venv/bin/mypy"
as_owner "$venv/bin/lint-imports"
# The tests start hundreds of commands, which would each compile the source.
as_owner "$venv/bin/python" -m compileall -q hybridsdn apps topologies
export PYTHONDONTWRITEBYTECODE=1 HYPOTHESIS_STORAGE_DIRECTORY=$venv/hypothesis
[ $# = 0 ] || exec "$venv/bin/pytest" -p no:cacheprovider "$@"
# Labs go one at a time, as each can fill a core.
"$venv/bin/pytest" -p no:cacheprovider -m "not live" --numprocesses auto
"$venv/bin/pytest" -p no:cacheprovider -m "live and not kernel"
[ "$(id -u)" = 0 ] || exec "$venv/bin/pytest" -p no:cacheprovider -m kernel tests/live
exec mininet_scripts/kernel.sh "$venv/bin/pytest" -p no:cacheprovider -m kernel tests/live
