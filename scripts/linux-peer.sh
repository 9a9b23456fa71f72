#!/usr/bin/env bash
# Builds, in OUTPUT, a user-mode Linux with sch_dualpi2 and a `tc` that knows its options. Both come from
# Debian's source packages, by way of a private apt list, so the host's own sources stay as they are.
set -euo pipefail
mkdir -p "${1:?usage: $0 OUTPUT}"
output=$(realpath "$1")
config=$(realpath "$(dirname "$0")/../bench/linux/kernel.config")

if [[ -x $output/linux && -x $output/tc ]] && cmp -s "$config" "$output/kernel.config"; then
    exit 0
fi

work=$(mktemp -d -p "$output")
trap 'rm -rf "$work"' EXIT
mkdir -p "$work/lists/partial" "$work/cache" "$work/linux" "$work/iproute2"
cd "$work"

# Runs a command, and shows its output only if it fails.
quietly() {
    "$@" >"$work/log" 2>&1 || { tail -n 40 "$work/log" >&2 && exit 1; }
}

# shellcheck disable=SC2016 # This is apt's variable.
mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 'Created-By: Packages' | sed -n 1p)}
mirror=${mirror:-http://deb.debian.org/debian}
key='[signed-by=/usr/share/keyrings/debian-archive-keyring.gpg]'
printf '%s\n' "deb $key $mirror trixie-backports main" "deb-src $key $mirror forky main" >sources.list
apt=(-o "Dir::Etc::SourceList=$work/sources.list" -o "Dir::Etc::SourceParts=$work/none"
    -o "Dir::State::Lists=$work/lists" -o "Dir::Cache=$work/cache")

echo "Fetching the sources of Linux and iproute2" >&2
quietly apt-get "${apt[@]}" update
kernel=$(apt-cache "${apt[@]}" pkgnames linux-source- | grep -E '^linux-source-[0-9.]+$' | sort -V | tail -n 1) ||
    { echo "trixie-backports at $mirror has no linux-source; name another mirror in DEBIAN_MIRROR" >&2 && exit 1; }
quietly apt-get "${apt[@]}" download "$kernel"
quietly apt-get "${apt[@]}" source --download-only --tar-only iproute2
dpkg-deb --fsys-tarfile "$kernel"_*.deb | tar -xO "./usr/src/$kernel.tar.xz" | tar -xJ --strip-components=1 -C linux
tar -xf iproute2_*.orig.tar.* --strip-components=1 -C iproute2

echo "Building tc and $kernel, which takes about ten minutes on two cores" >&2
(cd iproute2 && quietly ./configure)
quietly make -C iproute2 -j"$(nproc)" SUBDIRS="lib tc" SHARED_LIBS=n
quietly make -C linux ARCH=um KCONFIG_ALLCONFIG="$config" allnoconfig
quietly make -C linux -j"$(nproc)" ARCH=um linux

install -m755 iproute2/tc/tc linux/linux "$output"
install -m644 "$config" "$output/kernel.config"
