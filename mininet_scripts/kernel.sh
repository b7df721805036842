#!/usr/bin/env bash
# Runs a command where Open vSwitch has its kernel datapath and hosts can have 802.1Q interfaces.
# That is this machine if it has both modules, and otherwise a User-Mode Linux guest; see kernel-init.sh.
# UML_MEMORY (default 3G) and UML_SECONDS (default 7200) limit the guest.
# shellcheck source=mininet_scripts/setup.sh
source "$(dirname "$0")/setup.sh"

has_module() {
    [ -d "/sys/module/$1" ] || modprobe --quiet "$1" 2>/dev/null
}

run_in_guest() {
    exchange=$(mktemp --directory /tmp/hybridsdn-uml-XXXXXX)
    trap 'rm -rf "$exchange"' EXIT
    # The kernel's command line cannot carry a path with spaces, as the checkout's may be.
    cp "$root/mininet_scripts/kernel-init.sh" "$exchange/init"
    {
        declare -p CI HOME LANG PATH "${!HYBRIDSDN_@}" "${!PYTEST_@}" 2>/dev/null || true
        echo "cd ${PWD@Q} && exec ${*@Q}"
    } >"$exchange/command"
    touch "$exchange/output"

    # Each system call of the guest is a switch between two of our processes, which is fastest on one core.
    local core
    core=$(grep Cpus_allowed_list /proc/self/status | grep -oE '[0-9]+$')
    # The guest signals its whole process group as it halts, so it gets a session of its own.
    TMPDIR=$(memory_folder) setsid timeout --kill-after=5 "${UML_SECONDS:-7200}" taskset --cpu-list "$core" \
        linux.uml "mem=${UML_MEMORY:-3G}" "uml_dir=$exchange" rootfstype=hostfs ro "init=$exchange/init" \
        con=null con0=null,fd:1 loglevel=1 </dev/null >"$exchange/console" 2>&1 &
    guest=$!
    trap 'kill -- "-$guest" 2>/dev/null || true; wait; rm -rf "$exchange"' EXIT
    trap 'exit 130' INT TERM

    tail --lines=+1 --follow --sleep-interval=0.2 --pid="$guest" "$exchange/output" &
    wait
    if [ ! -s "$exchange/status" ]; then
        sed '/Kernel panic/q' "$exchange/console" | tail >&2
        fail "User-Mode Linux stopped, or ran out of UML_SECONDS, before the command ended"
    fi
    exit "$(<"$exchange/status")"
}

# The guest's memory is an executable file. Containers mount /dev/shm small and noexec.
memory_folder() {
    if findmnt --noheadings --options noexec /dev/shm >/dev/null; then echo /tmp; else echo /dev/shm; fi
}

[ $# != 0 ] || fail "give a command, as in: sudo $0 .venv/bin/pytest -m live"
[ "$(id -u)" = 0 ] || fail "the kernel datapath needs root; run: sudo $0 $*"
install_lab_tools modprobe:kmod
if has_module openvswitch && has_module 8021q; then
    exec "$@"
fi
install_lab_tools linux.uml:user-mode-linux
echo "This kernel lacks the openvswitch or 8021q module, so the command runs under User-Mode Linux." >&2
run_in_guest "$@"
