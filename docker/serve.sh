#!/bin/sh
# The receiver for Prague and `conform`, and servers for up to eight TCP flows.
set -eu
for port in $(seq 5201 5208); do
    iperf3 --server --json -i 0.25 -p "$port" >/dev/null &
done
exec twolane-bench recv
