#!/usr/bin/env bash
# Makes the kernel and the initramfs of the QEMU test in the directory given, from Debian's packages.
set -euo pipefail
init=$(realpath "$(dirname "$0")/../bench/tests/qemu/init.sh")
mkdir -p "$1"
cd "$1"

if [[ ! -f kernel ]]; then
    image=$(apt-cache depends linux-image-amd64 | awk '/Depends: linux-image-/ { print $2; exit }')
    apt-get download -qq "$image" busybox-static
    for package in ./*.deb; do
        dpkg-deb --extract "$package" packages
        rm "$package"
    done
    cp packages/boot/vmlinuz-* kernel
fi

rm -rf root
mkdir -p root/{bin,busybox,dev,modules,proc,run,sys,tmp,usr,var/run,work}
ln -s usr/lib usr/lib64 root
cp "$(find packages -name busybox -type f -path '*bin/*')" root/bin/busybox
install "$init" root/init

# The guest loads the modules in the order of their names, so each is numbered after those it needs.
count=10
add_module() {
    local file needed
    file=$(find packages -name "${1//[-_]/[-_]}.ko*" | head -n 1)
    [[ -n $file ]] && ! compgen -G "root/modules/??-$(basename "$file")" >/dev/null || return 0
    for needed in $(/sbin/modinfo --field depends "$file" | tr , ' '); do add_module "$needed"; done
    cp "$file" "root/modules/$((count++))-$(basename "$file")"
}
for module in virtio_pci 9pnet_virtio 9p vfio_iommu_type1 vfio-pci; do add_module "$module"; done
(cd root && find . | cpio --quiet --create --format=newc) >initrd
