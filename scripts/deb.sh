#!/usr/bin/env bash
# Packs the programs in BINARIES as a .deb in OUTPUT, for the release of Debian or Ubuntu that built them.
# With --without-nics it depends on no driver for PCI devices, which suits an image for labs.
set -euo pipefail
usage="usage: $0 BINARIES OUTPUT [--without-nics]"
binaries=$(realpath "${1:?$usage}")
mkdir -p "${2:?$usage}"
[[ ${3:---without-nics} == --without-nics ]] || { echo "$usage" >&2 && exit 2; }
output=$(realpath "$2")
cd "$(dirname "$0")/.."
umask 022
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
share=$root/usr/share
doc=$share/doc/twolane

mkdir -p "$root/DEBIAN" "$share"/{man/man1,bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d}
for program in twolane twolane-bench; do
    install -D --strip "$binaries/$program" "$root/usr/bin/$program"
    "$binaries/$program" manual "$share/man/man1"
    "$binaries/$program" completions bash >"$share/bash-completion/completions/$program"
    "$binaries/$program" completions zsh >"$share/zsh/vendor-completions/_$program"
    "$binaries/$program" completions fish >"$share/fish/vendor_completions.d/$program.fish"
done
gzip -9n "$share"/man/man1/*
install -D -m644 examples/wire.toml "$root/etc/twolane/twolane.toml"
install -D -m644 -t "$root/usr/lib/systemd/system" packaging/twolane.service
install -D -m644 -t "$doc" README.md
install -D -m644 LICENSE-MIT "$doc/copyright"
printf '\nAt your option, /usr/share/common-licenses/Apache-2.0 applies instead.\n' >>"$doc/copyright"
find docs examples monitoring -type f -exec install -D -m644 {} "$doc/{}" \;
install -t "$root/DEBIAN" packaging/postinst packaging/prerm packaging/postrm
echo /etc/twolane/twolane.toml >"$root/DEBIAN/conffiles"

# dpkg-shlibdeps insists on a source tree.
mkdir "$work/debian"
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O --warnings=0 root/usr/bin/* | cut -d= -f2-)
# DPDK loads its drivers as plug-ins, from packages that end in its ABI's number.
abi=$(grep -oP 'librte-eal\K[0-9]+' <<<"$libraries")
if [[ -n ${3:-} ]]; then
    drivers=librte-net-af-xdp$abi
else
    # libdpdk-dev depends on every driver. dpdk has dpdk-devbind.py, which runs `ip` and `modprobe`.
    drivers=$(dpkg-query --show --showformat='${Depends}' libdpdk-dev | grep -oP 'librte-net-[a-z0-9-]+' | paste -sd,)
    drivers="${drivers//,/, }, dpdk, iproute2, kmod"
fi
version=$("$binaries/twolane" --version | cut -d' ' -f2)
architecture=$(dpkg --print-architecture)
maintainer=${DEB_MAINTAINER:-Twolane <twolane@example.org>}
gzip -9n >"$doc/changelog.gz" <<END
twolane ($version) unstable; urgency=medium

  * Twolane $version. The history of its source lists each change.

 -- $maintainer  $(date -R -d "@${SOURCE_DATE_EPOCH:-$(date +%s)}")
END
cat >"$root/DEBIAN/control" <<END
Package: twolane
Version: $version
Architecture: $architecture
Maintainer: $maintainer
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: $libraries, librte-mempool-ring$abi, $drivers
Recommends: iperf3, iproute2, iputils-ping
Suggests: ethtool, firmware-intel-misc | firmware-misc-nonfree | linux-firmware
Section: net
Priority: optional
Description: DPDK software switch that brings L4S to any link
 Every egress port gets the Dual-Queue Coupled AQM of RFC 9332, so L4S traffic
 queues for under a millisecond while Classic traffic fills the link beside it.
 twolane-bench has a simulator, a live lab and a conformance test.
END
dpkg-deb --root-owner-group --build "$root" "$output/twolane_${version}_$architecture.deb"
