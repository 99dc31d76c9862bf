# shellcheck shell=bash
# Adding 2 MiB pages to the host's pool and taking them out again, leaving other users' pages alone.

HUGEPAGES=/sys/kernel/mm/hugepages/hugepages-2048kB

# Pages that are in use but were already given back do not count.
hugepages_kept() { echo $(($(<"$HUGEPAGES/nr_hugepages") - $(<"$HUGEPAGES/surplus_hugepages"))); }

# hugepages_add COUNT: all or nothing. A negative count gives pages back.
hugepages_add() (
    flock 9
    local before wanted
    before=$(hugepages_kept)
    wanted=$((before + $1 > 0 ? before + $1 : 0))
    echo "$wanted" >"$HUGEPAGES/nr_hugepages"
    if (($(hugepages_kept) < wanted)); then
        sync
        echo 1 >/proc/sys/vm/compact_memory
        echo "$wanted" >"$HUGEPAGES/nr_hugepages"
    fi
    if (($(hugepages_kept) < wanted)); then
        echo "$before" >"$HUGEPAGES/nr_hugepages"
        die "the kernel cannot find $1 more hugepages of 2 MiB; free some memory, or reserve them at boot"
    fi
) 9<"$HUGEPAGES/nr_hugepages"
