# shellcheck shell=bash
# Background processes, remembered in a file by id and start time so that a reused id is never signalled.

# Sets STAT to the fields of /proc/PID/stat from the state on.
read_stat() {
    local line
    { read -r line <"/proc/$1/stat"; } 2>/dev/null || return 1
    read -ra STAT <<<"${line##*) }"
}

# remember FILE PID
remember() {
    local started=gone
    if read_stat "$2"; then started=${STAT[19]}; fi
    echo "$2 $started" >"$1"
}

pid_in() { cut -d' ' -f1 "$1"; }

# A zombie counts as running until its last thread has let go of its files.
is_running() {
    local pid started
    [[ -f $1 ]] && read -r pid started <"$1" && read_stat "$pid" && [[ ${STAT[19]} == "$started" ]] &&
        [[ ${STAT[0]} != Z || ${STAT[17]} -gt 1 ]]
}

has_ended() { ! is_running "$1"; }

# signal SIGNAL FILE
signal() {
    if is_running "$2"; then kill "-$1" "$(pid_in "$2")" 2>/dev/null || true; fi
}

stop() {
    signal TERM "$1"
    signal CONT "$1"
    wait_until 5 has_ended "$1" || signal KILL "$1"
    wait_until 30 has_ended "$1" || die "process $(pid_in "$1") does not end"
}
