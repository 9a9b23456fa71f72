# containerlab deploy -t docker/twolane.clab.yml
#
# The links come after the containers have started, with an MTU of 9500. eth0 is containerlab's
# management network, which does not pass through the switch.
name: twolane

topology:
  nodes:
    switch:
      kind: linux
      image: twolane
      cmd: run eth1 eth2 --wait --rate 100mbit --delay 10ms --queue qprot=true
    client:
      kind: linux
      image: twolane-host
      exec:
        - ip address add 192.0.2.1/24 dev eth1
    server:
      kind: linux
      image: twolane-host
      exec:
        - ip address add 192.0.2.2/24 dev eth1
  links:
    - endpoints: ["client:eth1", "switch:eth1"]
    - endpoints: ["switch:eth2", "server:eth1"]
