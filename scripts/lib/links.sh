# shellcheck shell=bash disable=SC2004,SC2154
# The links between a lab's clusters: the topology, and cuts, delays and rates. It uses the variables of scripts/lab.
# `cuts`, `delays` and `rates` have a key A:B for each direction.

# Every pair has a link, and one costs more than any way over the clusters between.
write_topology() {
    local a b depth=$((${#clusters[@]} - 1))
    {
        echo "max_depth = $((depth < 4 ? 4 : depth > 64 ? 64 : depth))"
        echo "links = ["
        for a in "${!clusters[@]}"; do
            for ((b = a + 1; b < ${#clusters[@]}; b++)); do
                echo "  { between = [\"${clusters[a]}\", \"${clusters[b]}\"], cost = $(((b - a) ** 2)) },"
            done
        done
        printf ']\n\n[clusters]\n'
        for a in "${!clusters[@]}"; do echo "${clusters[a]} = $(servers_of "$a" | array)"; done
    } >"$dir/topology.toml"
}

# addresses_of CLUSTER_INDEX FIRST_HOST_NUMBER
addresses_of() { seq -f "$subnet.%g" $(($2 + $1 * size)) $(($2 + ($1 + 1) * size - 1)); }

# Writes the file by which the node with index $1 emulates its links. A DPDK lab's cuts are real instead.
write_links() {
    local other pair is_cut first=$FIRST_DATA file=$dir/${names[$1]}/links.toml
    [[ $port == dpdk ]] || first=$FIRST_CONTROL
    {
        echo "revision = $revision"
        for other in "${!clusters[@]}"; do
            pair=${clusters[$1 / size]}:${clusters[other]} is_cut=false
            [[ $port == dpdk || -z ${cuts[$pair]:-} ]] || is_cut=true
            [[ $is_cut == true || ${delays[$pair]:-0}${rates[$pair]:-0} != 00 ]] || continue
            echo "to.${clusters[other]} = { addresses = $(addresses_of "$other" "$first" | array)," \
                "cut = $is_cut, delay = \"${delays[$pair]:-0}ms\", mbps = ${rates[$pair]:-0} }"
        done
    } >"$file.new"
    mv "$file.new" "$file"
}

drop_cut_frames() {
    local a b
    both() { { addresses_of "$1" "$FIRST_CONTROL" && addresses_of "$1" "$FIRST_DATA"; } | paste -sd,; }
    {
        printf 'table bridge cuts\ndelete table bridge cuts\n'
        printf 'table bridge cuts {\nchain cuts {\ntype filter hook forward priority 0;\n'
        for a in "${!clusters[@]}"; do
            for b in "${!clusters[@]}"; do
                [[ -z ${cuts[${clusters[a]}:${clusters[b]}]:-} ]] || echo "ip saddr { $(both "$a") } ip daddr { $(both "$b") } drop"
            done
        done
        printf '}\n}\n'
    } | inside "$(namespace_of "$subnet" hub)" nft -f -
}

# A node that is dead or stopped reads its file when it runs again.
has_links() {
    local pid=$dir/${names[$1]}/pid
    has_ended "$pid" || [[ ${STAT[0]} == T ]] || answers "${names[$1]}" "$(server_of "$1")" "\"emulation\": $revision,"
}

# Returns once every running node has the links as they are now.
apply_links() {
    local index
    revision=$((revision + 1))
    save_state
    [[ $port == kernel ]] || drop_cut_frames
    for index in "${!names[@]}"; do write_links "$index"; done
    for index in "${!names[@]}"; do
        wait_until 60 has_links "$index" || die "node ${names[index]} has not taken its links; see $dir/${names[index]}/log"
    done
}

check_pair() {
    [[ $# -ge 2 && $1 != "$2" ]] || usage "name two different clusters"
    local cluster
    for cluster in "$1" "$2"; do
        [[ $cluster =~ ^$CLUSTER_NAME$ && " ${clusters[*]} " == *" $cluster "* ]] || die "the lab has no cluster $cluster; it has ${clusters[*]}"
    done
}

cut_link() {
    check_pair "$@"
    (($# == 2)) || usage "cut takes two clusters"
    cuts[$1:$2]=1 cuts[$2:$1]=1
    apply_links
}

heal() {
    (($# == 0)) || usage "heal takes only DIR"
    cuts=()
    apply_links
}

shape_link() {
    check_pair "$@"
    local there=$1:$2 back=$2:$1
    shift 2
    (($#)) || usage "link takes --delay, --rate or both"
    while (($#)); do
        [[ $1 != --*=* ]] || set -- "${1%%=*}" "${1#*=}" "${@:2}"
        case $1 in
            --delay) within "$1" "${2:-}" 0 2000 && delays[$there]=$2 delays[$back]=$2 ;;
            --rate) within "$1" "${2:-}" 0 100000 && rates[$there]=$2 rates[$back]=$2 ;;
            *) usage "unknown option $1" ;;
        esac
        shift 2
    done
    apply_links
}
