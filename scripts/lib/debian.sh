# shellcheck shell=bash
# The steps that all of our Debian packages share. Source it after common.sh.

# begin_package SOURCE CONTROL VERSION: makes SOURCE/debian, with the control file, the licence and a changelog.
begin_package() {
    install -Dm644 "$2" "$1/debian/control"
    cp "$ROOT/LICENSE" "$1/debian/copyright"
    cat >"$1/debian/changelog" <<END
$(sed -n 's/^Source: //p' "$2") ($3-${TAILCAST_REVISION:-1}) unstable; urgency=medium

  * Built from the source tree.

 -- $(sed -n 's/^Maintainer: //p' "$2")  $(date -R -d "@${SOURCE_DATE_EPOCH:-$(date +%s)}")
END
}

# finish_package SOURCE: builds its packages into target/package, checks them with lintian, and prints their paths.
finish_package() {
    local output built packages=()
    output=$(readlink -m "${CARGO_TARGET_DIR:-$ROOT/target}")/package
    mkdir -p "$output"
    (cd "$1" && DEB_BUILD_OPTIONS=noautodbgsym dpkg-buildpackage --build=binary --no-sign --no-check-builddeps) &>"$output/log" ||
        die "the package could not be built:"$'\n'"$(tail -n 20 "$output/log")"
    for built in "$1"/../*.deb; do
        mv "$built" "$output/"
        packages+=("$output/${built##*/}")
    done
    lintian --allow-root --fail-on error "${packages[@]}" >&2
    printf '%s\n' "${packages[@]}"
}
