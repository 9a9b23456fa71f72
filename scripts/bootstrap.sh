#!/usr/bin/env bash
# Makes a minimal system of this host's release in ROOT, from this host's package source. It needs root.
set -euo pipefail
root=${1:?usage: $0 ROOT}
log=$(mktemp)
trap 'rm -f "$log"' EXIT

# shellcheck source=/dev/null
suite=$(. /etc/os-release && echo "$VERSION_CODENAME")
# shellcheck disable=SC2016 # These are apt's variables.
mirror=$(apt-get indextargets --format '$(REPO_URI)' "Codename: $suite" 'Created-By: Packages' | sed -n 1p)
# Ubuntu keeps most of DPDK's drivers in universe.
components=main
[[ $mirror != *ubuntu* ]] || components=main,universe
debootstrap --variant=minbase --components=$components "$suite" "$root" "$mirror" >"$log" 2>&1 ||
    { cat "$log" >&2 && exit 1; }
rm -rf "$root"/var/cache/apt/archives/*.deb "$root"/var/lib/apt/lists/* "$root"/usr/share/{doc,locale}/*
printf '#!/bin/sh\nexit 101\n' | install /dev/stdin "$root/usr/sbin/policy-rc.d"
echo force-unsafe-io >"$root/etc/dpkg/dpkg.cfg.d/unsafe-io"
