#!/usr/bin/env bash
# Builds the images and tests them, the Compose lab and the .deb, as a user meets them.
# BUILD_IMAGE and RUNTIME_IMAGE name the bases; without them, local stand-ins are made.
# BINARIES names a directory with both programs, to pack those instead of compiling in a container.
set -euo pipefail
cd "$(dirname "$0")/.."

if ! docker info >/dev/null 2>&1 || ((EUID != 0)); then
    echo "SKIPPED the tests of the packages: they need root and a running Docker" >&2
    [[ ${CI:-} != true ]]
    exit
fi
step() { echo "== $* (at $SECONDS s)"; }
fail() { echo "FAILED: $*" >&2 && exit 1; }

export COMPOSE_PROJECT_NAME=twolane-test-$$ SWITCH_IMAGE=twolane-test HOST_IMAGE=twolane-test-host
work=$(mktemp -d)
export REPORTS=$work/reports
compose=scripts/compose.sh
pages=/proc/sys/vm/nr_hugepages
pages_before=$(<$pages)
clean_up() {
    # Compose itself says only that a container is unhealthy.
    (($? == 0)) || $compose logs --no-color --tail 30 >&2 || true
    $compose down --volumes --timeout 1 >/dev/null 2>&1 || true
    echo "$pages_before" >$pages
    rm -rf "$work"
}
trap clean_up EXIT

step "Building the images"
if [[ -z ${BUILD_IMAGE:-} ]]; then
    export BUILD_IMAGE=twolane-rust RUNTIME_IMAGE=twolane-debian
    scripts/stand-ins.sh ${BINARIES:+--runtime-only}
fi
if [[ -n ${BINARIES:-} ]]; then
    export DPKG_DEB_COMPRESSOR_TYPE=none
    scripts/deb.sh "$BINARIES" "$work/deb/nics"
    scripts/deb.sh "$BINARIES" "$work/deb/lab" --without-nics
    # Only these test packages are left uncompressed.
    lintian --allow-root --fail-on error "$work"/deb/nics/*.deb \
        --suppress-tags uses-no-compression-for-control-tarball,uses-no-compression-for-data-tarball
    export BUILD_IMAGE=twolane-test-deb
    printf 'FROM %s\nCOPY deb /deb\n' "${RUNTIME_IMAGE:-debian:bookworm-slim}" | docker build -q -t $BUILD_IMAGE -f - "$work"
fi
bases=(--build-arg BUILD_IMAGE --build-arg RUNTIME_IMAGE --build-arg CARGO_PROFILE_RELEASE_LTO=off)
docker build -q --network host -f docker/Dockerfile "${bases[@]}" --target host -t $HOST_IMAGE .
docker build -q --network host -f docker/Dockerfile "${bases[@]}" -t $SWITCH_IMAGE .
docker build -q --network host -f docker/Dockerfile "${bases[@]}" --target nics -t twolane-test-nics .

step "Running the Compose lab"
$compose run --rm -T client | tee "$work/table"
grep -q '<svg' "$REPORTS/lab.html" || fail "the lab left no report"
# This shows that both flows ran. The live tests judge their rates.
for flow in prague cubic; do
    awk -v flow=$flow '$1 == flow && $2 > 2 { found = 1 } END { exit !found }' "$work/table" ||
        fail "$flow got under 2 Mbit/s"
done

step "Killing and restarting the switch"
reaches() { $compose exec -T server ping -q -c 1 -w "$1" 192.0.2.1 >/dev/null; }
reaches 5 || fail "the hosts do not reach each other"
$compose kill switch
! reaches 1 || fail "the hosts reach each other without the switch"
$compose start switch
reaches 20 || fail "forwarding did not come back"

step "Recording a download"
$compose down --volumes --timeout 1
export SWITCH_CONFIG=./download.toml
$compose up --detach server
$compose run --rm -T client iperf3 --client 192.0.2.2 --reverse --time 8 >/dev/null &
client=$!
$compose run --rm -T twolane record client --duration 5s --report flows.html | tee "$work/flows"
wait $client
grep -q '192.0.2.2:5201' "$work/flows" || fail "the record lacks the download"
grep -q '<svg' "$REPORTS/flows.html" || fail "the record left no report"
unset SWITCH_CONFIG

step "Running the lab with its web page, on a trace"
$compose down --volumes --timeout 1
printf '1\n1\n' >"$work/my trace"
chmod a+r "$work/my trace"
export WEB_PORT=0 LINK="$work/my trace"
$compose run --rm -T client >"$work/web" 2>&1 &
client=$!
for _ in $(seq 60); do
    token=$(grep -oP 'http://lab:\K\w+' "$work/web") && break
    sleep 1
done
[[ $token ]] || fail "the lab printed no address: $(<"$work/web")"
page=http://$($compose port rack 9333)
[[ $page == http://127.0.0.1:* ]] || fail "the page is published at $page"
ask() { curl --silent --noproxy '*' --max-time 10 "$@" "$page/api/overview"; }
ask --user "lab:$token" | grep -q '"rx_ecn"' || fail "the page is not served"
[[ $(ask --output /dev/null --write-out '%{http_code}') == 401 ]] || fail "the page is served without its token"
$compose exec -T switch twolane show config | grep -q /etc/twolane/trace || fail "the link has no trace"
$compose down --volumes --timeout 1
wait $client || true
unset WEB_PORT LINK

step "Starting a container on a host with huge pages"
echo $((pages_before + 128)) >$pages
null_wire=(run net_null0 net_null1 --duration 100ms --no-control)
start() { docker run --rm --network none "$@" twolane-test-nics "${null_wire[@]}" 2>&1; }
[[ $(start --cap-add SYS_NICE) == *"in huge pages"* ]] || fail "the switch took no huge pages: $(start --cap-add SYS_NICE)"
[[ $(start) == *" ready: "* ]] || fail "the switch needs SYS_NICE: $(start)"
echo "$pages_before" >$pages

step "Running the demo from the .deb"
# The demo makes namespaces of its own, which Docker's defaults forbid.
docker run --rm --network none --cap-add SYS_ADMIN --cap-add NET_ADMIN --security-opt apparmor=unconfined $HOST_IMAGE \
    twolane-bench demo --seconds 1 | grep 'Prague throughput'
docker run --rm --network none --entrypoint sh $SWITCH_IMAGE -c 'dpkg --listfiles twolane; twolane --version; twolane check /etc/twolane/twolane.toml' >"$work/files"
for expected in man1/twolane-run.1.gz man1/twolane-bench-conform.1.gz completions/twolane-bench twolane.service '(DPDK '; do
    grep -qF "$expected" "$work/files" || fail "the package lacks $expected"
done

step "Looking for the drivers in the image for NICs"
docker run --rm --network none --entrypoint sh twolane-test-nics -ec \
    'dpdk-devbind.py --status-dev net; ls /usr/lib/*/dpdk/pmds-*' >"$work/drivers"
for driver in bnxt e1000 ena i40e iavf ice igc ixgbe mlx5 virtio vmxnet3; do
    grep -qF "librte_net_$driver.so" "$work/drivers" || fail "the image for NICs lacks the driver $driver"
done
# It also shows that all the drivers load.
docker run --rm --network none twolane-test-nics "${null_wire[@]}" >/dev/null

step "All passed"
