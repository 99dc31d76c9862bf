# shellcheck shell=bash
# Shared by every script. Source it after `set -euo pipefail`.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
RELEASE=${CARGO_TARGET_DIR:-$ROOT/target}/release
PATH=$PATH:/usr/sbin:/sbin:${CARGO_HOME:-${HOME:-}/.cargo}/bin:$ROOT/target/tools/bin

say() { printf '%s\n' "$*" >&2; }

die() {
    say "${0##*/}: $*"
    exit 1
}

have() { command -v "$1" >/dev/null; }

is_root() { ((EUID == 0)); }

workspace_version() { sed -n 's/^version = "\(.*\)"/\1/p' "$ROOT/Cargo.toml"; }

# Prints the cargo flag that leaves DPDK out, where it cannot be built.
feature_flags() {
    if ! { pkg-config --exists libdpdk && compgen -G '/usr/lib*/llvm*/lib*/libclang*.so*'; } >/dev/null 2>&1; then
        echo --no-default-features
    fi
}

WITHOUT_DPDK=(--no-default-features --exclude dpdk-sys --exclude tailcast-dpdk)

# Prints cargo's flags for all that can be built here, one a line.
test_scope() {
    printf '%s\n' --workspace --locked
    [[ -z $(feature_flags) ]] || printf '%s\n' "${WITHOUT_DPDK[@]}"
}

# build_release PROGRAM...: builds those beside `tailcast`, which comes out as from a plain `cargo build --release`.
build_release() {
    local program flags is_built=true
    for program in tailcast "$@"; do [[ -x $RELEASE/$program ]] || is_built=false; done
    if ! have cargo && $is_built; then
        say "cargo is not available to this user, so the binaries already in $RELEASE are used"
        return
    fi
    set_up_while_compiling '' build --release --locked -p zstd-sys -p ring
    mapfile -t flags < <(feature_flags)
    for program in tailcast "$@"; do flags+=(-p "$program"); done
    (cd "$ROOT" && cargo build --release --locked "${flags[@]}")
}

# set_up_while_compiling MODE ARGUMENT...: runs `scripts/setup MODE`, which keeps one core busy at most, and beside it
# cargo with arguments that need none of its packages. If cargo fails, so will the real build, which says why.
set_up_while_compiling() {
    local compiling status=0
    (have cargo && have cc && cd "$ROOT" && cargo fetch --locked --target host-tuple && cargo "${@:2}") &>/dev/null &
    compiling=$!
    "$ROOT/scripts/setup" "$1" || status=$?
    wait "$compiling" || true
    return "$status"
}

# wait_until SECONDS COMMAND...: fails if the command has not succeeded by then.
wait_until() {
    local deadline=$((SECONDS + $1))
    shift
    until "$@"; do
        ((SECONDS <= deadline)) || return 1
        sleep 0.05
    done
}

# unpack_program PACKAGE PROGRAM: puts one program of a Debian package in target/tools. Installing the package would
# start its service.
unpack_program() (
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
    cd "$scratch" && have apt-get || return
    fetch() { apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$1"; }
    fetch "$1" 2>/dev/null || { is_root && apt-get update -qq >&2 && fetch "$1"; } || return
    dpkg-deb -x ./*.deb . && install -D "usr/bin/$2" "$ROOT/target/tools/bin/$2"
)

allowed_cores() {
    local range
    for range in $(sed -n 's/^Cpus_allowed_list:\s*//p' /proc/self/status | tr , ' '); do
        seq "${range%-*}" "${range#*-}"
    done
}
