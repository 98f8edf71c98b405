# Each target installs the Debian packages that it lacks.

CARGO ?= cargo
CARGO_TARGET_DIR ?= target
RELEASE := $(CARGO_TARGET_DIR)/release
PACKAGES := $(CARGO_TARGET_DIR)/debian
INSTALL := scripts/install-packages.sh
PROGRAMS := -p holdfastd -p holdfast-rib -p holdfast

# Only running needs root, so cargo's files stay the user's.
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
HOST = $(shell rustc -vV | sed -n 's/^host: //p')
RUN_AS_ROOT = $(if $(SUDO),--config 'target.$(HOST).runner="sudo -E"')

.PHONY: build deb test test-install demo soak fuzz bench lint

build:
	@$(INSTALL) build
	$(CARGO) build --release $(PROGRAMS) --features holdfastd/dpdk

# DPDK=1 adds dpdk ports, and the libraries that they need.
WITH_DPDK = $(filter-out 0,$(DPDK))
deb:
	@$(INSTALL) deb $(if $(WITH_DPDK),build)
	$(CARGO) build --locked --release $(PROGRAMS) $(if $(WITH_DPDK),--features holdfastd/dpdk)
	@rm -f $(PACKAGES)/holdfast_*.deb
	scripts/build-deb.sh $(RELEASE) $(PACKAGES)

# The property tests try the same cases each time, so that a failure is the change's own.
export PROPTEST_RNG_SEED ?= 1

# ARGS goes to cargo test, as in ARGS=anycast. The first step builds the programs that the
# scenarios run, and the tests with them so that both steps share one set of features.
test:
	@$(INSTALL) test
	$(CARGO) build --workspace --all-features --bins --tests
	$(CARGO) test $(RUN_AS_ROOT) --workspace --all-features --no-fail-fast $(ARGS)

# Two release builds make this too slow for every change. cargo installs what is committed.
SCENARIOS = $(CARGO) test $(RUN_AS_ROOT) --workspace --all-features --test scenarios --
test-install: deb
	@$(INSTALL) test
	scripts/test-install.sh $(PACKAGES)/holdfast_*.deb $(SCENARIOS)

demo:
	@$(INSTALL) demo
	$(CARGO) build --release $(PROGRAMS) -p holdfast-tests
	$(SUDO) $(RELEASE)/holdfast-demo

# DURATION is in seconds. SEED repeats an earlier run's steps, and ARGS goes to holdfast-soak.
soak:
	@$(INSTALL) demo
	$(CARGO) build --release $(PROGRAMS) -p holdfast-tests
	$(SUDO) $(RELEASE)/holdfast-soak $(if $(DURATION),--seconds '$(DURATION)') $(if $(SEED),--seed '$(SEED)') $(ARGS)

# This needs `cargo install cargo-fuzz`.
fuzz:
	@$(INSTALL) build
	for target in fpm packets configuration state zapi; do \
		$(CARGO) fuzz run --fuzz-dir tests/fuzz --dev -s none $$target -- \
			-max_total_time=$(or $(DURATION),600) -max_len=8192 -timeout=25 || exit; \
	done

# TABLE names a file of prefixes; ARGS goes to holdfast-bench.
bench:
	@$(INSTALL) bench
	$(CARGO) build --release $(PROGRAMS) -p holdfast-bench --features holdfastd/dpdk
	$(SUDO) $(RELEASE)/holdfast-bench $(if $(TABLE),--table '$(TABLE)') $(ARGS)

lint:
	@$(INSTALL) lint
	$(CARGO) fmt --check
	$(CARGO) clippy --all-targets --all-features -- -D warnings
	shellcheck .ci/run scripts/*.sh packaging/debian/p* docker/lab/start-frr
	shellcheck --shell=bash packaging/completions/holdfast.bash
