#!/usr/bin/env bash
# Installs what is missing on Debian or Ubuntu: system packages, then hybridsdn in .venv, with the
# versions in requirements.lock.
# Arguments name further extras, such as "test"; --no-lab is for the controller alone. Other scripts source this one.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv
PATH=$PATH:/usr/sbin:/sbin

fail() {
    echo "hybridsdn: $*" >&2
    exit 1
}

# Under sudo, the checkout's files stay its owner's.
as_owner() {
    if [ "$(id -u)" = 0 ] && [ "${SUDO_UID:-0}" != 0 ] && [ "$(stat -c %u "$root")" = "$SUDO_UID" ]; then
        runuser -u "$SUDO_USER" -- "$@"
    else
        "$@"
    fi
}

apt_install() {
    [ "$(id -u)" = 0 ] || fail "$* must be installed first; run this with sudo"
    command -v apt-get >/dev/null || fail "this is not Debian or Ubuntu; install the equivalents of $*"
    echo "Installing $*" >&2
    local output
    output=$({
        apt-get update
        DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=300 install -y --no-install-recommends "$@"
    } 2>&1 </dev/null) || fail "apt-get could not install $*: $(tail -n 1 <<<"$output")"
}

install_lab_tools() {
    local entry missing=()
    for entry in ovs-vswitchd:openvswitch-switch mnexec:mininet ifconfig:net-tools tc:iproute2 ethtool:ethtool \
        ping:iputils-ping iperf3:iperf3 curl:curl "$@"; do
        command -v "${entry%%:*}" >/dev/null || missing+=("${entry#*:}")
    done
    [ ${#missing[@]} = 0 ] || apt_install "${missing[@]}" ca-certificates
}

# Ubuntu's chromium is a snap, which cannot be installed everywhere. There the browser tests use one if it is present.
install_test_tools() {
    local browser=()
    grep -qs '^ID=ubuntu' /etc/os-release || browser=(chromium:chromium chromedriver:chromium-driver)
    install_lab_tools etcd:etcd-server vtysh:frr tcpdump:tcpdump openssl:openssl promtool:prometheus \
        softflowd:softflowd "${browser[@]}"
}

# Ryu runs only on Python 3.10 and 3.11, so those come first.
find_python() {
    local python
    for python in ${PYTHON:-python3.11 python3.10 python3}; do
        if as_owner "$python" -c 'import sys; sys.exit(sys.version_info < (3, 10))' 2>/dev/null; then
            echo "$python"
            return
        fi
    done
    return 1
}

make_venv() {
    local python
    command -v python3 >/dev/null || apt_install python3 ca-certificates
    python=$(find_python) || fail "Python 3.10 or later is needed; install it, or name it in PYTHON"
    as_owner "$python" -c 'import ensurepip' 2>/dev/null ||
        apt_install "$("$python" -c 'import sys; print("python%d.%d-venv" % sys.version_info[:2])')"
    as_owner "$python" -m venv --clear "$venv"
}

install_hybridsdn() {
    local extras wanted
    extras=$(IFS=,; echo "ryu,lab${1:+,$*}")
    wanted="$root $(cat "$root/setup.cfg" "$root/requirements.lock" | cksum) $extras"
    # The same folder, dependencies and extras, or more extras.
    [[ "$(cat "$venv/installed" 2>/dev/null)" != "$wanted"* ]] || return 0
    "$venv/bin/pip" --version >/dev/null 2>&1 || make_venv
    echo "Installing hybridsdn and its Python packages in $venv" >&2
    as_owner "$venv/bin/pip" install --quiet --disable-pip-version-check --constraint "$root/requirements.lock" \
        --editable "${root}[$extras]" >&2 || fail "pip could not install hybridsdn; its message is above"
    echo "$wanted" | as_owner tee "$venv/installed" >/dev/null
    [ -x "$venv/bin/ryu-manager" ] ||
        echo "Ryu needs Python 3.10 or 3.11, so the controller will run on os-ken, its continuation." >&2
}

if [ "${BASH_SOURCE[0]}" = "$0" ]; then
    case " $* " in
    " --no-lab "*) shift ;;
    *" test "*) install_test_tools ;;
    *) install_lab_tools ;;
    esac
    install_hybridsdn "$@"
fi
