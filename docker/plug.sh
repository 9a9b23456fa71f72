#!/bin/sh
# Joins this container's eth0 to the port NAME in the namespace of process 1, and holds the cable.
set -eu
name=${1:?usage: plug NAME NUMBER}
number=${2:?usage: plug NAME NUMBER}
mtu=${MTU:-1500}
ip link add "$name" netns 1 mtu "$mtu" up type veth peer name eth0 netns $$ mtu "$mtu"
ip address add "192.0.2.$number/24" dev eth0
ip address add "2001:db8::$number/64" dev eth0 nodad || echo "This host has no IPv6." >&2
ip link set eth0 up
exec sleep infinity
