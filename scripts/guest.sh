#!/usr/bin/env bash
# Makes the guest of the QEMU tests in OUTPUT: a minimal system with systemd and a kernel, on which the
# .deb of the programs in BINARIES is installed with only what it depends on and recommends. It needs root.
set -euo pipefail
binaries=$(realpath "${1:?usage: $0 BINARIES OUTPUT}")
mkdir -p "${2:?usage: $0 BINARIES OUTPUT}"
output=$(realpath "$2")
scripts=$(realpath "$(dirname "$0")")
base=$output/base
root=$output/root

# Runs a command in a system, and shows its output only if it fails.
inside() {
    DEBIAN_FRONTEND=noninteractive LC_ALL=C chroot "$@" >"$output/log" 2>&1 || { cat "$output/log" >&2 && exit 1; }
}

# The part that does not change with our code is kept.
if [[ ! -f $output/initrd ]]; then
    rm -rf --one-file-system "$base"
    "$scripts/bootstrap.sh" "$base"
    inside "$base" apt-get update
    inside "$base" apt-get install -y --no-install-recommends systemd-sysv udev kmod tiny-initramfs-core
    # Unpacked and not installed, since that would build a large initramfs.
    kernel=linux-image-amd64
    ! grep -q ^ID=ubuntu /etc/os-release || kernel=linux-image-generic
    inside "$base" sh -ec "cd /tmp
        apt-get download \$(apt-cache depends --recurse --important $kernel | grep -E '^linux-(image|modules)')"
    for package in "$base"/tmp/*.deb; do
        dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C "$base"
        rm "$package"
    done
    version=$(basename "$base"/lib/modules/*)
    inside "$base" depmod "$version"
    inside "$base" mktirfs -o /tmp/initrd -m no -M no --include-modules=virtio_pci,virtio_blk,crc32c_generic,ext4 "$version"
    echo '/dev/vda / ext4 defaults 0 0' >"$base/etc/fstab"
    install -m644 "$base/boot/vmlinuz-$version" "$output/kernel"
    install -m644 "$base/tmp/initrd" "$output/initrd"
fi

rm -rf --one-file-system "$root" "$output/disk"
cp -a "$base" "$root"
DPKG_DEB_COMPRESSOR_TYPE=none "$scripts/deb.sh" "$binaries" "$root/tmp" >/dev/null
inside "$root" apt-get update
inside "$root" sh -ec 'apt-get install -y --no-install-recommends /tmp/*.deb iperf3 iproute2 iputils-ping && apt-get clean'
mkfs.ext4 -q -d "$root" "$output/disk" 3G >/dev/null
rm -rf --one-file-system "$root"
