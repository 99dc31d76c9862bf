# shellcheck shell=bash
# A QEMU guest that runs Debian's kernel over this machine's files, read-only. It has no way out, and is emulated, so
# it needs neither KVM nor root.

GUEST=${CARGO_TARGET_DIR:-$ROOT/target}/guest
GUEST_PASSED='the guest has passed'
# More options for QEMU, in guest_run.
GUEST_DEVICES=()

guest_can_run() {
    local tool
    for tool in qemu-system-x86_64 busybox cpio depmod rdma apt-get; do have "$tool" || return 1; done
    [[ $(uname -m) == x86_64 ]] && compgen -G '/usr/lib/*/libibverbs/librxe*' >/dev/null
}

# Unpacks the kernel, once. Nothing is installed.
guest_kernel() (
    # Two guests may start at once.
    mkdir -p "$GUEST" && exec 9>"$GUEST/lock" && flock 9
    [[ ! -d $GUEST/kernel ]] || return 0
    say "fetching Debian's kernel for the guest"
    rm -rf "$GUEST/new" && mkdir -p "$GUEST/new" && cd "$GUEST/new" || return
    if is_root; then apt-get update -qq >&2; fi
    package=$(apt-cache depends linux-image-amd64 | awk '/Depends: linux-image/ { print $2 }')
    apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$package"
    dpkg-deb -x ./*.deb .
    rm ./*.deb
    [[ -d lib/modules ]] || ln -s usr/lib lib
    depmod -b . "$(basename lib/modules/*)"
    mv "$GUEST/new" "$GUEST/kernel"
)

# Debian builds VFIO without its no-IOMMU mode, so this builds that one module again with it, once.
guest_vfio_without_iommu() (
    guest_kernel
    [[ ! -f $GUEST/vfio-no-iommu.ko ]] || return 0
    say "building VFIO with its no-IOMMU mode for the guest"
    release=$(basename "$GUEST"/kernel/lib/modules/*) work=$(mktemp -d)
    series=$(cut -d. -f1,2 <<<"$release")
    trap 'rm -rf "$work"' EXIT
    cd "$work" || return
    apt-get download -qq -o APT::Sandbox::User="$(id -un)" "linux-source-$series" "linux-kbuild-$series" \
        "linux-headers-$release" "linux-headers-${release%-*}-common" || return
    for package in ./*.deb; do dpkg-deb -x "$package" .; done
    mkdir vfio
    tar -xf usr/src/linux-source-*.tar.xz -C vfio --strip-components 3 "linux-source-$series/drivers/vfio"
    sed -i "s|/usr/src/|$work/usr/src/|" "usr/src/linux-headers-$release/Makefile"
    make --silent -C "usr/src/linux-headers-$release" M="$work/vfio" KCFLAGS=-DCONFIG_VFIO_NOIOMMU vfio.ko >&2 &&
        cp vfio/vfio.ko "$GUEST/vfio-no-iommu.ko"
)

# guest_ramdisk DIRECTORY MODULE...: prints an initial RAM disk with busybox, which runs DIRECTORY/init.
guest_ramdisk() (
    cd "$1" || return
    mkdir bin host modules
    cp "$(command -v busybox)" bin/
    local module number=100
    while read -r module; do
        cp "$module" "modules/$((number++))-${module##*/}"
    done < <(modprobe -C /dev/null -d "$GUEST/kernel" -S "$(basename "$GUEST"/kernel/lib/modules/*)" --show-depends -a \
        virtio_pci "${@:2}" | awk '$1 == "insmod" && !seen[$0]++ { sub(/^insmod /, ""); print }')
    chmod +x init
    find . | cpio --quiet -o -H newc -R 0:0
)

# guest_image DIRECTORY MODULE...: prints an initial RAM disk that runs DIRECTORY/job.
guest_image() {
    cat >"$1/init" <<EOF
#!/bin/busybox sh
/bin/busybox --install -s /bin
(
    set -e
    for module in /modules/*; do insmod "\$module"; done
    mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 host /host
    mount -t proc proc /host/proc
    mount -t sysfs sys /host/sys
    mount -t devtmpfs dev /host/dev
    mount -t tmpfs run /host/run
    ln -s /proc/self/fd /host/dev/fd
    ip link set lo up
    cp /job /host/run/
    TMPDIR=/run chroot /host /bin/bash -e /run/job </host/dev/null
    echo "$GUEST_PASSED"
)
poweroff -f
EOF
    guest_ramdisk "$1" 9pnet_virtio 9p "${@:2}"
}

# guest_run SECONDS MODULE...: runs its input as a script, as the guest's root. Only /run can be written.
guest_run() (
    guest_kernel </dev/null
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
    mkdir "$scratch/root"
    cat <(echo 'export PATH=/usr/sbin:/usr/bin:/sbin:/bin') - >"$scratch/root/job"
    guest_image "$scratch/root" "${@:2}" >"$scratch/image"
    timeout --foreground "$1" qemu-system-x86_64 -accel tcg -cpu Westmere -smp 2 -m 2G -nodefaults -nic none \
        -display none -no-reboot -serial stdio -kernel "$GUEST"/kernel/boot/vmlinuz-* -initrd "$scratch/image" \
        -append 'console=ttyS0 loglevel=3 panic=-1 mitigations=off intel_iommu=on' "${GUEST_DEVICES[@]}" \
        -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap </dev/null |
        tee "$scratch/console" || die "QEMU failed, or the guest ran for more than $1 s"
    grep -q "^$GUEST_PASSED" "$scratch/console" || die "the tests in the guest have failed"
)
