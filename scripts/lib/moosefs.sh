# shellcheck shell=bash
# A real distributed file system for a lab: a MooseFS master and chunkserver, and a mount for each node.
#
# MooseFS refuses loopback addresses, so it gets a benchmarking address in a namespace with no link to anywhere.
# The functions take the lab's directory and that namespace.

MOOSEFS_ADDRESS=198.18.0.1
# docs/cluster.md says why Tailcast needs these.
MOOSEFS_OPTIONS=mfscachemode=NEVER,mfsattrcacheto=0,mfsentrycacheto=0,mfsdirentrycacheto=0,mfsnegentrycacheto=0

# moosefs_run DIR NAMESPACE NAME COMMAND...: only the network is entered, so that mounts are seen outside.
moosefs_run() {
    (cd "$1/moosefs" && exec setsid nsenter "--net=/run/netns/$2" "${@:4}") </dev/null >>"$1/moosefs/$3.log" 2>&1 &
    remember "$1/moosefs/$3.pid" $!
    disown
}

moosefs_listens() { [[ -n $(ip netns exec "$1" ss -Hltn "sport = $2") ]]; }

moosefs_up() {
    local home=$1/moosefs user=$'WORKING_USER = root\nWORKING_GROUP = root'
    mkdir -p "$home"/{master,chunkserver,chunks}
    ip netns add "$2"
    ip -n "$2" link set lo up
    ip -n "$2" address add "$MOOSEFS_ADDRESS/32" dev lo
    [[ -e $home/master/metadata.mfs || -e $home/master/metadata.mfs.back ]] || printf 'MFSM NEW' >"$home/master/metadata.mfs"
    echo "$MOOSEFS_ADDRESS / rw,alldirs,admin,maproot=0:0" >"$home/exports.cfg"
    echo "$home/chunks" >"$home/disks.cfg"
    printf '%s\n' "$user" "DATA_PATH = $home/master" "EXPORTS_FILENAME = $home/exports.cfg" >"$home/master.cfg"
    printf '%s\n' "$user" "DATA_PATH = $home/chunkserver" "HDD_CONF_FILENAME = $home/disks.cfg" \
        "MASTER_HOST = $MOOSEFS_ADDRESS" "HDD_FSYNC_BEFORE_CLOSE = 1" >"$home/chunkserver.cfg"
    moosefs_run "$1" "$2" master mfsmaster -f -a -c "$home/master.cfg"
    wait_until 30 moosefs_listens "$2" 9421 || die "MooseFS did not start; see $home/master.log"
    moosefs_run "$1" "$2" chunkserver mfschunkserver -f -c "$home/chunkserver.cfg"
    wait_until 30 moosefs_listens "$2" 9422 || die "MooseFS did not start; see $home/chunkserver.log"
}

# moosefs_mount DIR NAMESPACE NODE: at DIR/NODE/mount.
moosefs_mount() {
    mkdir -p "$1/$3/mount"
    moosefs_run "$1" "$2" "mount-$3" mfsmount -f -H "$MOOSEFS_ADDRESS" -o "$MOOSEFS_OPTIONS" "$1/$3/mount"
    wait_until 30 mountpoint -q "$1/$3/mount" || die "MooseFS did not mount; see $1/moosefs/mount-$3.log"
}

# Removes whatever exists of it. The master goes last, so that it can save.
moosefs_down() {
    local path
    for path in "$1"/moosefs/mount-*.pid; do
        path=${path##*/mount-}
        umount --lazy "$1/${path%.pid}/mount" 2>/dev/null || true
    done
    for path in "$1"/moosefs/{mount-*,chunkserver,master}.pid; do stop "$path"; done
    ip netns delete "$2" 2>/dev/null || true
}
