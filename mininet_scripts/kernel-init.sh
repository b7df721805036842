#!/bin/bash
# Process 1 of the User-Mode Linux guest that kernel.sh starts. It runs the file "command" of its own folder,
# and writes "output" and "status" there. The guest sees the machine's files through an overlay in memory,
# so nothing else that it writes is kept. It has one CPU and no network device.
set -eu
[ $$ = 1 ] || { echo "this is for kernel.sh to run" >&2; exit 1; }
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
exchange=$(dirname "$0")
modules=/usr/lib/uml/modules/$(uname -r)

switch_to_overlay() {
    insmod "$modules/kernel/fs/overlayfs/overlay.ko"
    mount --no-mtab --types tmpfs changes /run
    mkdir /run/{changes,scratch,merged}
    mount --no-mtab --types overlay root /run/merged --options lowerdir=/,upperdir=/run/changes,workdir=/run/scratch
    mkdir /run/merged/.machine
    pivot_root /run/merged /run/merged/.machine
    cd /
}

mount_all() {
    local entry
    for entry in proc:/proc sysfs:/sys devtmpfs:/dev devpts:/dev/pts tmpfs:/dev/shm tmpfs:/run; do
        mkdir --parents "${entry#*:}"
        mount --no-mtab --types "${entry%:*}" "${entry%:*}" "${entry#*:}"
    done
    ln --symbolic /proc/self/fd /dev/fd
    mount --no-mtab --types hostfs exchange "$exchange" --options "$exchange"
}

switch_to_overlay
mount_all
# With its modules in the usual place, the kernel loads the others when they are first needed.
mkdir --parents /lib/modules
ln --symbolic "$modules" /lib/modules/
modprobe --all ipv6 openvswitch 8021q
ip link set lo up

status=0
bash "$exchange/command" </dev/null &>>"$exchange/output" || status=$?
echo $status >"$exchange/status"
sync
echo o >/proc/sysrq-trigger
sleep 10
