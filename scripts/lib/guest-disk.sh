# shellcheck shell=bash
# An empty ext4 disk for the guest of guest.sh, which sees it as /dev/vda.

# shellcheck disable=SC2034
GUEST_DISK_MODULES=(virtio_blk crc32c_generic ext4)

# guest_add_disk SIZE: it is removed when the script ends.
guest_add_disk() {
    if ! have mkfs.ext4 && is_root; then apt-get install -y -qq --no-install-recommends e2fsprogs >&2; fi
    guest_disk=$(mktemp)
    trap 'rm -f "$guest_disk"' EXIT
    mkfs.ext4 -q -F "$guest_disk" "$1" >/dev/null
    GUEST_DEVICES+=(-drive "file=${guest_disk//,/,,},format=raw,if=virtio,cache=unsafe")
}
