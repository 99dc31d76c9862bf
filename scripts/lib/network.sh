# shellcheck shell=bash
# The network of a DPDK or XDP lab: a bridge in a hub namespace, a namespace per node, and one link to the caller's.
# Each node has a `control` link for the kernel which an XDP port shares, and for DPDK a `data` link.
# No namespace has a route out.
#
# Addresses come from the loopback range, so a client that outlives its lab can never send beyond this machine.
# The functions take the lab's SUBNET, such as 127.80.3.

namespace_of() { echo "tailcast-$1-$2"; }

host_link_of() { echo "tc${1#127}"; }

# Runs a command in a namespace, or in the caller's if the name is empty.
inside() {
    if [[ -n $1 ]]; then ip netns exec "$@"; else "${@:2}"; fi
}

# plug SUBNET NAMESPACE LINK BRIDGE_PORT MTU [QUEUES]
plug() {
    local hub shape=(mtu "$5" numrxqueues "${6:-1}" numtxqueues "${6:-1}")
    hub=$(namespace_of "$1" hub)
    inside "$2" ip link add "$3" "${shape[@]}" type veth peer name "$4" "${shape[@]}" netns "$hub"
    ip -n "$hub" link set "$4" addrgenmode none master bridge up
    # A DPDK port must see whole frames, as it would on a wire.
    inside "$2" ethtool -K "$3" tx off gso off >/dev/null
    inside "$2" ip link set "$3" addrgenmode none up
}

# give_address SUBNET NAMESPACE LINK HOST_NUMBER
give_address() {
    inside "$2" tee "/proc/sys/net/ipv4/conf/$3/route_localnet" <<<1 >/dev/null
    inside "$2" ip address add "$1.$4/24" dev "$3" scope global
    inside "$2" ip route add "$1.0/24" dev "$3" src "$1.$4" table local
}

# network_up SUBNET MTU LOSS_PERCENT
network_up() {
    local hub
    hub=$(namespace_of "$1" hub)
    ip netns add "$hub"
    ip -n "$hub" link add bridge mtu "$2" type bridge
    ip -n "$hub" link set bridge addrgenmode none up
    # Where the bridge filter is loaded, it would drop loopback-range addresses.
    inside "$hub" tee /proc/sys/net/bridge/bridge-nf-call-iptables <<<0 &>/dev/null || true
    plug "$1" "" "$(host_link_of "$1")" host "$2"
    give_address "$1" "" "$(host_link_of "$1")" 1
    if (($3 > 0)); then
        inside "$hub" nft -f - <<EOF
table bridge lab {
    chain loss {
        type filter hook forward priority 0;
        ip protocol udp numgen random mod 100 < $3 counter drop
    }
}
EOF
    fi
}

# network_add_node SUBNET NODE HOST_NUMBER MTU [PORT LOOPS]
network_add_node() {
    local namespace
    namespace=$(namespace_of "$1" "$2")
    ip netns add "$namespace"
    ip -n "$namespace" link set lo up
    plug "$1" "$namespace" control "control$3" "$4" "$([[ ${5:-} == xdp ]] && echo "$6" || echo 1)"
    give_address "$1" "$namespace" control "$3"
    [[ ${5:-} != xdp ]] || return 0
    plug "$1" "$namespace" data "data$3" "$4"
    ip -n "$namespace" link set data arp off
}

# network_down SUBNET: removes whatever exists of it.
network_down() {
    local namespace
    ip link delete "$(host_link_of "$1")" 2>/dev/null || true
    for namespace in $(ip netns list | cut -d' ' -f1); do
        if [[ $namespace == "$(namespace_of "$1" "")"* ]]; then ip netns delete "$namespace"; fi
    done
}
