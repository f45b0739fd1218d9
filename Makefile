CARGO ?= cargo
PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
DOCDIR ?= $(PREFIX)/share/doc/herald
CARGO_TARGET_DIR ?= target
RELEASE := $(CARGO_TARGET_DIR)/release

.PHONY: build run test interop lint bench soak fuzz fuzz-package sentinel-demo install deb clean

build:
	$(CARGO) build --locked --release

# make run ARGS="--port 7777"
run: build
	$(RELEASE)/herald-server redis.conf.example $(ARGS)

# Needs no Redis and no root.
test:
	$(CARGO) test --locked

# Needs Debian's Redis, and the paths of Redis 8.8 and Valkey 9.1 in HERALD_TEST_REDIS_8 and
# HERALD_TEST_VALKEY. A test that misses a program says how to get it.
interop:
	$(CARGO) test --locked --test interop

# --all-targets leaves out a target that has `test = false`, so those are named as well. The fuzzer's
# package needs a C++ compiler.
lint: fuzz-package
	$(CARGO) fmt --check
	rustfmt --check --edition 2024 tests/fuzz/parsers.rs
	$(CARGO) clippy --locked --all-targets -- -D warnings
	$(CARGO) clippy --locked --test interop --test soak -- -D warnings
	RUSTFLAGS="--cfg fuzzing" $(CARGO) clippy --manifest-path tests/fuzz/Cargo.toml -- -D warnings

# make bench BENCH=--help. A whole run draws the README's chart.
# The peers are those of `make interop`, or else the redis-server on PATH.
BENCH ?= --chart docs/ratios.svg
PEERS ?= $(HERALD_TEST_REDIS_8) $(HERALD_TEST_VALKEY)
# Debian's nats-server joins the Pub/Sub rows if it is installed.
NATS ?= $(wildcard /usr/sbin/nats-server)
bench: build
	$(RELEASE)/herald-bench $(addprefix --peer ,$(PEERS)) $(addprefix --nats ,$(NATS)) $(BENCH)

# Ten minutes of mixed work. make soak HERALD_SOAK_SECONDS=60
soak: build
	HERALD_TEST_SERVER=$(abspath $(RELEASE))/herald-server $(CARGO) test --locked --test soak -- --nocapture

# Needs a nightly toolchain and cargo-fuzz. make fuzz FUZZ=glob FUZZ_SECONDS=60
FUZZ ?= resp http bus events hello rdb aof config journal note acl glob regex lua
FUZZ_SECONDS ?= 600
fuzz: fuzz-package
	set -e; for target in $(FUZZ); do \
		corpus=tests/fuzz/corpus/$$target; mkdir -p $$corpus; \
		HERALD_FUZZ_TARGET=$$target HERALD_FUZZ_CORPUS=$$corpus \
		$(CARGO) +nightly fuzz run --fuzz-dir tests/fuzz --debug-assertions --codegen-units 16 parsers $$corpus -- \
			-max_total_time=$(FUZZ_SECONDS) -timeout=10 -rss_limit_mb=2048 -print_final_stats=1; \
	done

# `cargo install --git` refuses to choose between two packages that have programs. So the fuzzer's
# manifest is kept under another name, and the last line fails if a second Cargo.toml is committed.
fuzz-package:
	cp -p tests/fuzz/manifest.toml tests/fuzz/Cargo.toml
	cp Cargo.lock tests/fuzz/
	! git ls-files '*/Cargo.toml' | grep .

# A primary, two replicas and three sentinels, on six ports from PORT.
sentinel-demo: build
	docs/sentinel-demo.sh $(RELEASE)/herald-server $(PORT)

# With REDIS_NAMES=yes, redis-server, redis-sentinel, redis-check-rdb and redis-check-aof become links to it too.
install: build
	install -d "$(DESTDIR)$(BINDIR)" "$(DESTDIR)$(DOCDIR)"
	install -m 755 $(RELEASE)/herald-server "$(DESTDIR)$(BINDIR)"
	ln -sf herald-server "$(DESTDIR)$(BINDIR)/herald-sentinel"
ifeq ($(REDIS_NAMES),yes)
	ln -sf herald-server "$(DESTDIR)$(BINDIR)/redis-server"
	ln -sf herald-server "$(DESTDIR)$(BINDIR)/redis-sentinel"
	ln -sf herald-server "$(DESTDIR)$(BINDIR)/redis-check-rdb"
	ln -sf herald-server "$(DESTDIR)$(BINDIR)/redis-check-aof"
endif
	install -m 644 redis.conf.example LICENSE "$(DESTDIR)$(DOCDIR)"

# Needs Debian's dpkg-dev. DEB_MAINTAINER and DEB_VERSION override those fields.
deb: build
	CARGO=$(CARGO) docs/deploy/build-deb $(RELEASE)/herald-server $(CARGO_TARGET_DIR)/debian

clean:
	$(CARGO) clean
