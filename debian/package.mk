# SPDX-License-Identifier: GPL-2.0
# Installing (docs/gateway.md). install and uninstall take DESTDIR, PREFIX and TC_LIB_DIR.
# deb and static take an ARCH. release and install take a RUST_TARGET to cross-build for.

RELEASE_TARGET := $(or $(CARGO_TARGET_DIR),build/host)
RELEASE_STAMP := $(RELEASE_TARGET)/$(RUST_TARGET:=/)release/tools.stamp
RELEASE_BUILD := cargo build --release --locked --target-dir $(RELEASE_TARGET) -p aqmctl -p aqm-tc-plugin
DEB_ARCH := $(or $(ARCH),amd64)
STATIC_TARGET_arm64 := aarch64-unknown-linux-gnu
STATIC_TARGET_armhf := armv7-unknown-linux-gnueabihf
STATIC_TARGET := $(STATIC_TARGET_$(DEB_ARCH))
TOOL_SOURCES = Cargo.toml Cargo.lock $(shell find qdisc/core/src tc-tool -type f ! -path '* *')
STATIC_BUILT := build/cargo/$(STATIC_TARGET:=/)release
DEB_SOURCES := CHANGELOG.md Cargo.toml Cargo.lock Kbuild Makefile debian dkms docs qdisc selftests tc-tool

.PHONY: release deb static install uninstall test-package
release: $(RELEASE_STAMP) ## Build aqmctl and the tc plugin with this machine's own cargo

# The stamp lets "sudo make install" follow "make release" where root has no cargo. A cross-build
# needs this machine's aqmctl too, which writes the man pages.
$(RELEASE_STAMP): $(TOOL_SOURCES) debian/copyright debian/notices
	@command -v cargo >/dev/null || { echo 'There is no cargo: install Rust 1.85 or later,' \
		'or run "make release" as a user who has it.' >&2; exit 1; }
	$(RELEASE_BUILD)
	$(if $(RUST_TARGET),$(RELEASE_BUILD) --target $(RUST_TARGET))
	debian/notices $(RUST_TARGET) >$(@D)/copyright
	touch $@

# dpkg-buildpackage writes in the source and beside it, so it gets a copy.
deb: ## Build the Debian 13 packages into dist/, for amd64 or with ARCH=arm64 or armhf
	rm -rf build/deb
	mkdir -p build/deb/rust-aqm dist
	cp -a $(DEB_SOURCES) build/deb/rust-aqm
	$(ENTER) --arch=$(DEB_ARCH) env --chdir=build/deb/rust-aqm -u MAKEFLAGS -u MAKELEVEL -u PREFIX -u RUST_TARGET \
		dpkg-buildpackage --host-arch=$(DEB_ARCH) --build=binary --no-sign --ignore-builtin-builddeps
	rm -f dist/rust-aqm*.deb
	cp build/deb/*.deb dist

# A MIPS router has little flash, so its aqmctl has none of the optional features.
build/cargo/%-unknown-linux-musl/router/aqmctl: $(TOOL_SOURCES) vm-images/musl-cargo
	vm-images/musl-cargo $* build --quiet --locked --profile router -p aqmctl --no-default-features
	touch $@

static: ## Build an aqmctl that needs no C library into dist/, for amd64 or with ARCH=arm64, armhf, mips or mipsel
ifneq ($(filter mips mipsel,$(DEB_ARCH)),)
static: build/cargo/$(DEB_ARCH)-unknown-linux-musl/router/aqmctl
	install -D $< dist/aqmctl-$(DEB_ARCH)
	$(ENTER) debian/notices $(DEB_ARCH)-unknown-linux-musl >dist/aqmctl-$(DEB_ARCH).copyright
	cp "$$(vm-images/image $(DEB_ARCH)-musl)/COPYRIGHT" dist/aqmctl-$(DEB_ARCH).musl-copyright
else
# Only the last link differs from deb's, so the two share their work, and deb must then link again.
static:
	rm -f $(STATIC_BUILT)/tools.stamp
	$(ENTER) --arch=$(DEB_ARCH) cargo rustc --quiet --release --locked -p aqmctl --bin aqmctl \
		$(STATIC_TARGET:%=--target=%) -- -Ctarget-feature=+crt-static
	install -D $(STATIC_BUILT)/aqmctl dist/aqmctl-$(DEB_ARCH)
	$(ENTER) --arch=$(DEB_ARCH) debian/notices $(STATIC_TARGET) >dist/aqmctl-$(DEB_ARCH).copyright
endif

install: release ## Install the tools and, through DKMS, the module, without a package
	debian/unpackaged install

uninstall: ## Undo make install
	debian/unpackaged uninstall

FIRST_RELEASE := 0dfcf14

test-package: deb ## Upgrade the released packages, install them on a clean Debian 13, and boot both
	selftests/package/run $(FIRST_RELEASE)
