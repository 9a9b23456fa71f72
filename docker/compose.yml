# client (192.0.2.1) -- switch -- server (192.0.2.2)
#
# No container is on a Docker network. `rack` and the two ends hold the namespaces and the veth pairs
# between them, so the hosts need no tools, and the switch can restart without losing its cables.
# It is healthy only once both are plugged. The ends have no checks, which would disturb a small machine.

x-bases: &bases
  BUILD_IMAGE: ${BUILD_IMAGE:-rust:1-bookworm}
  RUNTIME_IMAGE: ${RUNTIME_IMAGE:-debian:bookworm-slim}

x-end: &end
  image: ${HOST_IMAGE:-twolane-host}
  network_mode: none
  pid: service:rack
  cap_drop: [ALL]
  cap_add: [NET_ADMIN]
  environment:
    MTU: ${MTU:-1500}

services:
  rack:
    image: ${HOST_IMAGE:-twolane-host}
    build: { context: .., dockerfile: docker/Dockerfile, target: host, args: *bases }
    command: sleep infinity
    init: true
    network_mode: none
    cap_drop: [ALL]

  client-end:
    <<: *end
    command: plug client 1

  server-end:
    <<: *end
    command: plug server 2

  switch:
    image: ${SWITCH_IMAGE:-twolane}
    build: { context: .., dockerfile: docker/Dockerfile, args: *bases }
    command: [run, /etc/twolane/twolane.toml, --wait, --control, /run/twolane/lab.sock, "--link=${LINK:-}"]
    network_mode: service:rack
    cap_drop: [ALL]
    cap_add: [NET_RAW]
    security_opt: ["no-new-privileges:true"]
    read_only: true
    restart: on-failure
    volumes:
      - ${SWITCH_CONFIG:-./switch.toml}:/etc/twolane/twolane.toml:ro
      - ${LINK_TRACE:-/dev/null}:/etc/twolane/trace:ro
      - control:/run/twolane
    depends_on: [client-end, server-end]

  server:
    image: ${SERVER_IMAGE:-twolane-host}
    init: true
    network_mode: service:server-end
    cap_add: [NET_ADMIN]
    depends_on:
      switch: { condition: service_healthy }

  client:
    image: ${CLIENT_IMAGE:-twolane-host}
    command: twolane-bench lab --to 192.0.2.2 --control /run/twolane/lab.sock --report /reports/lab.html
    init: true
    network_mode: service:client-end
    # To choose TCP's congestion control.
    cap_add: [NET_ADMIN]
    volumes:
      - ${REPORTS:-./reports}:/reports
      - control:/run/twolane
    depends_on:
      switch: { condition: service_healthy }
      server: { condition: service_started }

  # The switch's own commands, with a place for their files: `run --rm twolane record server --report flows.html`.
  twolane:
    profiles: [commands]
    image: ${SWITCH_IMAGE:-twolane}
    network_mode: none
    working_dir: /reports
    healthcheck: { disable: true }
    volumes:
      - ${REPORTS:-./reports}:/reports
      - control:/run/twolane

volumes:
  control:
