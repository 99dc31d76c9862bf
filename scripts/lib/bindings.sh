# shellcheck shell=bash
# What the scripts of the C library and the Python package share. Source it after common.sh.

PYTHON_TOOLS=$ROOT/target/tools/python
C_WARNINGS=(-Wall -Wextra -Wpedantic -Wshadow -Wconversion -Werror)
export C_WARNINGS

# install_python_tools REQUIREMENTS: adds those to the virtual environment of the tools, unless it has them.
install_python_tools() {
    local installed=$PYTHON_TOOLS/${1##*/}
    ! cmp -s "$1" "$installed" || return 0
    say "installing the Python packages of ${1#"$ROOT"/}"
    [[ -x $PYTHON_TOOLS/bin/pip ]] || python3 -m venv "$PYTHON_TOOLS" || return
    "$PYTHON_TOOLS/bin/pip" install --quiet --disable-pip-version-check --no-compile -r "$1" >&2 && cp "$1" "$installed"
}

# stage_python_package LIBRARIES FOLDER: lays the package out in FOLDER as a wheel would, with a module that cargo has built.
stage_python_package() {
    mkdir -p "$2"
    cp -r "$ROOT/dataplane/python/tailcast" "$2/"
    cp "$1/libtailcast_python.so" "$2/tailcast/_native.abi3.so"
}

# skip_without WHAT PROGRAM...: ends the script, as a success outside CI, unless all the programs are there.
skip_without() {
    local program
    for program in "${@:2}"; do
        ! have "$program" || continue
        [[ -z ${CI:-} ]] || die "$program is missing, and CI must not skip $1"
        say "SKIPPED $1: $program is missing, which \`scripts/setup --test\` installs as root"
        exit
    done
}

# server_of LAB CLUSTER: the address of its first node.
server_of() { awk -v cluster="$2" '$2 == cluster { print $3; exit }' "$1/lab.nodes"; }
