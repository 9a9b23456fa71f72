#!/usr/bin/env bash
# Installs the Debian or Ubuntu packages that are missing for a task: build, deb, demo, docker, linux, perf, qemu or test.
set -euo pipefail

packages=(gcc libc6-dev make pkg-config libclang-dev libdpdk-dev libpcap-dev libsqlite3-dev)
lab=(iperf3 iproute2 iputils-ping util-linux)
case "${1:-}" in
build) ;;
deb) packages+=(binutils dpkg-dev) ;;
docker) packages+=(binutils curl debootstrap dpkg-dev lintian) ;;
demo) packages+=("${lab[@]}") ;;
linux) packages+=("${lab[@]}" bc bison debian-archive-keyring dpkg-dev flex xz-utils) ;;
perf) packages+=(dpdk-dev util-linux valgrind) ;;
qemu) packages+=(binutils debootstrap dpkg-dev e2fsprogs iproute2 util-linux) ;;
call) packages+=("${lab[@]}" chromium) ;;
test) packages+=("${lab[@]}" chromium dpdk-dev ethtool fonts-liberation g++ nftables node-typescript procps shellcheck socat tcpdump tcpreplay tshark) ;;
*)
    echo "usage: $0 build|deb|demo|docker|linux|perf|qemu|test" >&2
    exit 2
    ;;
esac

if ! command -v cargo >/dev/null; then
    echo "cargo is missing; install Rust 1.91 or later with rustup" >&2
    exit 1
fi
if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian or Ubuntu, so nothing is installed. Needed: ${packages[*]}" >&2
    exit 0
fi

missing=()
for package in "${packages[@]}"; do
    status=$(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null || true)
    [[ $status == installed* ]] || missing+=("$package")
done
as_root=(env DEBIAN_FRONTEND=noninteractive)
((EUID == 0)) || as_root=(sudo "${as_root[@]}")
# One unreachable source must not stop an install that the others can serve.
update() { "${as_root[@]}" apt-get update -qq || true; }

if ((${#missing[@]})); then
    echo "Installing ${missing[*]}" >&2
    update
    "${as_root[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}"
fi

# QEMU emulates the igb from version 8 on, which Debian 12 has only among its backports.
has_qemu() { qemu-system-x86_64 -device help 2>/dev/null | grep '"igb"' >/dev/null; }
if [[ $1 == qemu ]] && ! has_qemu; then
    echo "Installing qemu-system-x86" >&2
    update
    options=()
    if grep -q '^VERSION_CODENAME=bookworm' /etc/os-release; then
        # The host's own list of sources stays as it is.
        apt=$(mktemp -d)
        trap '"${as_root[@]}" rm -rf "$apt"' EXIT
        chmod 755 "$apt"
        mkdir -p "$apt/lists/partial"
        # shellcheck disable=SC2016 # These are apt's variables.
        mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Codename: bookworm' 'Created-By: Packages' | sed -n 1p)
        printf 'deb %s %s main\n' "$mirror" bookworm "$mirror" bookworm-backports >"$apt/sources.list"
        options=(-o "Dir::Etc::SourceList=$apt/sources.list" -o "Dir::Etc::SourceParts=$apt/none" -o "Dir::State::Lists=$apt/lists")
        "${as_root[@]}" apt-get "${options[@]}" update -qq
        options+=(-t bookworm-backports)
    fi
    "${as_root[@]}" apt-get "${options[@]}" install -y -qq --no-install-recommends qemu-system-x86
fi

# To install Prometheus or InfluxDB would start a server, so the tests get unpacked copies.
tools=$(dirname "$0")/../target/tools
if [[ $1 == test ]] && ! [[ -x $tools/usr/bin/promtool && -x $tools/usr/bin/influxd ]]; then
    mkdir -p "$tools"
    cd "$tools"
    download() { apt-get download -qq prometheus influxdb; }
    download 2>/dev/null || { update && download; }
    # Later releases have promtool in a package of its own.
    apt-get download -qq promtool 2>/dev/null || true
    for package in ./*.deb; do
        dpkg-deb --extract "$package" .
        rm "$package"
    done
fi
