#!/usr/bin/env bash
# Installs what is missing and runs "hybridsdn demo" with these arguments.
# shellcheck source=mininet_scripts/setup.sh
source "$(dirname "$0")/setup.sh"

[ "$(id -u)" = 0 ] || fail "the demo needs root to make network namespaces; run: sudo $0"
if [[ " $* " == *ospf* ]]; then install_lab_tools vtysh:frr; else install_lab_tools; fi
install_hybridsdn
PYTHONDONTWRITEBYTECODE=1 exec "$venv/bin/hybridsdn" demo "$@"
