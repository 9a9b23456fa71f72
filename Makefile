# Each target first installs the Debian or Ubuntu packages that it lacks.
# ARGS goes to the program: make demo ARGS="--rate 40mbit --rtt 10ms"

BENCH = $(or $(CARGO_TARGET_DIR),target)/release/twolane-bench
# Namespaces need root only where unprivileged ones are turned off.
SUDO = $(shell unshare -Urn true 2>/dev/null || [ "$$(id -u)" = 0 ] || echo sudo)

.PHONY: build demo perf test lint

build:
	@scripts/setup.sh build
	cargo build --release --locked

demo: build
	@scripts/setup.sh demo
	@$(SUDO) $(BENCH) demo $(ARGS)

perf: build
	@scripts/setup.sh perf
	@$(BENCH) perf $(ARGS)

test:
	@scripts/setup.sh test
	cargo test --workspace --locked

lint:
	@scripts/setup.sh test
	cargo fmt --check
	cargo clippy --all-targets --locked -- -D warnings
	RUSTDOCFLAGS="-D warnings" cargo doc --no-deps --locked -p pipelines -p dpdk-bindings
	shellcheck .ci/run scripts/*.sh
