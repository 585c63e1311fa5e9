# SPDX-License-Identifier: GPL-2.0
# Installing (docs/gateway.md). install and uninstall take DESTDIR, PREFIX and TC_LIB_DIR.

RELEASE_TARGET := $(or $(CARGO_TARGET_DIR),build/host)
RELEASE_STAMP := $(RELEASE_TARGET)/release/tools.stamp
DEB_SOURCES := Cargo.toml Cargo.lock Kbuild Makefile debian dkms docs qdisc selftests tc-tool

.PHONY: release deb install uninstall test-package
release: $(RELEASE_STAMP) ## Build aqmctl and the tc plugin with this machine's own cargo

# The stamp lets "sudo make install" follow "make release" where root has no cargo.
$(RELEASE_STAMP): Cargo.toml Cargo.lock $(shell find qdisc/core/src tc-tool -type f ! -path '* *')
	@command -v cargo >/dev/null || { echo 'There is no cargo: install Rust 1.85 or later,' \
		'or run "make release" as a user who has it.' >&2; exit 1; }
	cargo build --release --locked --target-dir $(RELEASE_TARGET) -p aqmctl -p aqm-tc-plugin
	touch $@

# dpkg-buildpackage writes in the source and beside it, so it gets a copy.
deb: ## Build the Debian 13 packages into dist/
	rm -rf build/deb
	mkdir -p build/deb/rust-aqm dist
	cp -a $(DEB_SOURCES) build/deb/rust-aqm
	$(ENTER) env --chdir=build/deb/rust-aqm -u MAKEFLAGS -u MAKELEVEL -u PREFIX \
		dpkg-buildpackage --build=binary --no-sign --ignore-builtin-builddeps
	rm -f dist/rust-aqm*.deb
	cp build/deb/*.deb dist

install: release ## Install the tools and, through DKMS, the module, without a package
	debian/unpackaged install

uninstall: ## Undo make install
	debian/unpackaged uninstall

test-package: deb ## Install the packages on a clean Debian 13, and boot it on two kernels
	selftests/package/run
