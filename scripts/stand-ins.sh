#!/usr/bin/env bash
# Makes base images without a registry: twolane-debian from this host's release and package sources,
# and unless --runtime-only is given, twolane-rust with its toolchain and the crates of Cargo.lock.
# It needs root.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
root=$work/root

scripts/bootstrap.sh "$root"
tar -C "$root" -c . | docker import - twolane-debian
[[ ${1:-} != --runtime-only ]] || exit 0

toolchain=$(rustc --print sysroot)
cp -a "$toolchain"/bin/{cargo,rustc} "$root/usr/local/bin"
cp -a "$toolchain"/lib/. "$root/usr/local/lib"
mkdir "$root/root/.cargo"
cargo vendor --quiet --locked "$root/opt/crates" >/dev/null
printf '[source]\ncrates-io.replace-with = "local"\nlocal.directory = "/opt/crates"\n' >"$root/root/.cargo/config.toml"
tar -C "$root" -c . | docker import --change 'ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin' - twolane-rust
