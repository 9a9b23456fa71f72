# From the repository's root: docker build -f docker/Dockerfile -t twolane .
# Both bases must be the same release of Debian or Ubuntu.
ARG BUILD_IMAGE=rust:1-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

# If this base already has the packages in /deb, nothing is compiled.
FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY scripts/setup.sh scripts/
RUN test -d /deb || scripts/setup.sh deb
COPY . .
# Cargo's own variable. `off` halves the time of the build, and costs some speed.
ARG CARGO_PROFILE_RELEASE_LTO=fat
RUN test -d /deb || { cargo build --release --locked \
    && scripts/deb.sh target/release /deb/nics && scripts/deb.sh target/release /deb/lab --without-nics \
    && rm -r target; }

# The switch for PCI devices, with DPDK's drivers and dpdk-devbind.py.
FROM ${RUNTIME_IMAGE} AS nics
COPY --from=build /deb/nics /deb
RUN apt-get update -qq \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends /deb/*.deb \
    && rm -r /var/lib/apt/lists/* && apt-get clean
HEALTHCHECK --interval=5s --timeout=5s --start-period=60s CMD ["twolane", "stats"]
ENTRYPOINT ["twolane"]
CMD ["run", "/etc/twolane/twolane.toml"]

FROM ${RUNTIME_IMAGE} AS installed
COPY --from=build /deb/lab /deb
RUN apt-get update -qq \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends /deb/*.deb \
    && rm -r /var/lib/apt/lists/* && apt-get clean

# A host for labs.
FROM installed AS host
RUN apt-get update -qq \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends iperf3 iproute2 iputils-ping \
    && rm -r /var/lib/apt/lists/* && apt-get clean
COPY docker/plug.sh /usr/local/bin/plug
COPY docker/serve.sh /usr/local/bin/serve
CMD ["serve"]

FROM installed AS switch
# The answer comes from the workers, so it shows that they poll.
HEALTHCHECK --interval=5s --timeout=5s --start-period=60s CMD ["twolane", "stats"]
ENTRYPOINT ["twolane"]
CMD ["run", "eth1", "eth2", "--wait"]
