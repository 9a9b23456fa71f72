# Each target first installs the Debian or Ubuntu packages that it lacks.
# ARGS goes to the program: make demo ARGS="--rate 40mbit --rtt 10ms"

TARGET = $(or $(CARGO_TARGET_DIR),target)
BENCH = $(TARGET)/release/twolane-bench
AS_ROOT = $(shell [ "$$(id -u)" = 0 ] || echo sudo)
# Namespaces need root only where unprivileged ones are turned off.
SUDO = $(shell unshare -Urn true 2>/dev/null || [ "$$(id -u)" = 0 ] || echo sudo)
# Every target that tests selects these same packages. Their dependencies then have the same features, and are compiled once.
TESTED = --locked --workspace --exclude twolane-fuzz
# The tests that soak, search or wait for long, by the starts of their names.
LONG = ::trees_with_thousands ::over_minutes ::the_search_backs_off ::a_start_after_a_kill ::a_hundred_reloads \
	::two_workers_share_a_queue_through ::ten_quick_restarts ::a_flood_of_source_addresses ::with_two_switches \
	::a_protected_dualpi2_conforms ::chromium_calls ::kernel_tcp_has_its_true ::the_path_of

.PHONY: build call deb demo lab linux perf test test-install test-load test-long test-packages lint compat release fuzz qemu

build:
	@scripts/setup.sh build
	cargo build --release --locked

demo: build
	@scripts/setup.sh demo
	@$(SUDO) $(BENCH) demo $(ARGS)

call: build
	@scripts/setup.sh call
	@$(SUDO) $(BENCH) call $(ARGS)

deb: build
	@scripts/setup.sh deb
	scripts/deb.sh $(dir $(BENCH)) target/deb

# An image that the user names is not ours to build. ARGS=--web keeps the lab running, with its page.
lab: export WEB_PORT := $(or $(WEB_PORT),$(if $(filter --web,$(ARGS)),9333))
lab:
	$(if $(HOST_IMAGE),,scripts/compose.sh build rack)
	$(if $(SWITCH_IMAGE),,scripts/compose.sh build switch)
	trap : INT; scripts/compose.sh run --rm client; status=$$?; scripts/compose.sh down --volumes --timeout 1; exit $$status

linux: build
	@scripts/setup.sh linux
	scripts/linux-peer.sh $(TARGET)/linux
	@$(BENCH) linux --peer $(TARGET)/linux $(ARGS)

perf:
	@scripts/setup.sh perf
	cargo build --release --locked --features twolane-bench/sched
	@$(BENCH) perf $(ARGS)

test:
	@scripts/setup.sh test
	cargo test $(TESTED) -- $(addprefix --skip ,$(LONG))

test-long:
	@scripts/setup.sh test
	cargo test $(TESTED) --tests -- $(LONG)

test-install:
	@scripts/setup.sh demo
	cargo install --force --locked --git file://$(CURDIR) --root target/installed twolane twolane-bench
	cd / && $(SUDO) $(CURDIR)/target/installed/bin/twolane-bench demo --seconds 1

test-load:
	@scripts/setup.sh test
	cargo build $(TESTED) --bins --test offline
	cargo test $(TESTED) --test offline load:: -- --ignored --test-threads=1

test-packages:
	@scripts/setup.sh docker
	scripts/test-packages.sh

lint:
	@scripts/setup.sh test
	cargo fmt --check
	cargo clippy --workspace --all-targets --all-features --locked -- -D warnings
	@# A user's build lacks the features that the tests' dependencies turn on.
	cargo check --locked
	RUSTDOCFLAGS="-D warnings" cargo doc --no-deps --locked -p pipelines -p dpdk-bindings
	tsc --noEmit --allowJs --checkJs --strict --noUnusedLocals --target es2021 switch/src/server/web/page/app.js
	tsc --noEmit --allowJs --checkJs --strict --target es2021 bench/src/commands/call/peer.js
	shellcheck .ci/run scripts/*.sh docker/*.sh packaging/postinst packaging/prerm packaging/postrm

compat:
	@scripts/setup.sh test
	scripts/check-released-api.sh $(TARGET)
	cargo build $(TESTED) --bins --test released
	cargo test $(TESTED) --test released -- --test-threads=1

# make release COMMIT=f83b6a2
release:
	@scripts/setup.sh test
	scripts/add-release.sh $(COMMIT) $(TARGET)

qemu:
	@scripts/setup.sh qemu
	cargo build $(TESTED) --bins --test qemu
	$(AS_ROOT) scripts/guest.sh $(TARGET)/debug $(TARGET)/guest
	CARGO_TARGET_X86_64_UNKNOWN_LINUX_GNU_RUNNER="$(AS_ROOT) env TWOLANE_GUEST=$(abspath $(TARGET))/guest" \
		cargo test $(TESTED) --test qemu -- --test-threads=1 $(ARGS)

FUZZ_SECONDS = 600
FUZZ_TARGETS = config capture tc list trace tree parser tunnels

fuzz:
	@scripts/setup.sh test
	cargo fuzz --version || cargo install cargo-fuzz --locked
	scripts/fuzz-seeds.sh fuzz/corpus
	for target in $(FUZZ_TARGETS); do \
		cargo fuzz run --sanitizer none $$target -- -max_total_time=$(FUZZ_SECONDS) -max_len=4096 -timeout=10 || exit; \
	done
