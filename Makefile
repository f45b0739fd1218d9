CARGO ?= cargo
PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
DOCDIR ?= $(PREFIX)/share/doc/herald
CARGO_TARGET_DIR ?= target
RELEASE := $(CARGO_TARGET_DIR)/release

.PHONY: build run test interop lint bench sentinel-demo install clean

build:
	$(CARGO) build --locked --release

# make run ARGS="--port 7777"
run: build
	$(RELEASE)/herald-server redis.conf.example $(ARGS)

# Needs no Redis and no root.
test:
	$(CARGO) test --locked

# Needs Debian's Redis. A test that misses a tool says what to install.
interop:
	$(CARGO) test --locked --test interop

# --all-targets leaves out a target that has `test = false`, so interop is named as well.
lint:
	$(CARGO) fmt --check
	$(CARGO) clippy --locked --all-targets -- -D warnings
	$(CARGO) clippy --locked --test interop -- -D warnings

# make bench BENCH=--help
bench: build
	$(RELEASE)/herald-bench $(BENCH)

# A primary, two replicas and three sentinels, on six ports from PORT.
sentinel-demo: build
	docs/sentinel-demo.sh $(RELEASE)/herald-server $(PORT)

install: build
	install -d "$(DESTDIR)$(BINDIR)" "$(DESTDIR)$(DOCDIR)"
	install -m 755 $(RELEASE)/herald-server "$(DESTDIR)$(BINDIR)"
	ln -sf herald-server "$(DESTDIR)$(BINDIR)/herald-sentinel"
	install -m 644 redis.conf.example LICENSE "$(DESTDIR)$(DOCDIR)"

clean:
	$(CARGO) clean
