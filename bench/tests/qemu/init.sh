#!/bin/busybox sh
# shellcheck shell=dash
# The guest's only program: it binds the NICs, and runs the switch until a line comes on the console.
export PATH=/busybox
/bin/busybox --install -s /busybox
set -e
trap 'echo GUEST FAILED; poweroff -f' EXIT

mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
for module in /modules/*; do insmod "$module"; done
mount -t 9p -o trans=virtio,version=9p2000.L,ro,cache=loose,msize=512000 usr /usr
mount -t 9p -o trans=virtio,version=9p2000.L work /work
cp /work/twolane /twolane

/twolane doctor /work/c.toml && before=0 || before=$?
for nic in 0000:00:04.0 0000:00:05.0; do
    echo vfio-pci >/sys/bus/pci/devices/$nic/driver_override
    echo $nic >/sys/bus/pci/drivers_probe
done
/twolane doctor /work/c.toml
echo "doctor gave $before and then 0"

/twolane run /work/c.toml --stats /work/stats.json &
switch=$!
{ read -r _ </dev/console && kill $switch; } &
wait $switch
trap - EXIT
poweroff -f
