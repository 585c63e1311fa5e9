# SPDX-License-Identifier: GPL-2.0
# The tests in the VM (docs/safety.md). ONLY='a b' runs every case whose name holds a or b, SEED
# selects another subset, JOBS is the number of guests at a time, and ARGS passes flags such as --list.

SELFTESTS := $(TOOL) $(BIN)/aqm-selftests $(if $(SEED),--seed $(SEED)) $(if $(JOBS),--jobs $(JOBS)) $(ARGS)

.PHONY: selftests-tool test-vm test-vm-all test-6.12 test-6.12-all test-arm64 test-standalone test-standalone-all soak
selftests-tool:
	$(CARGO) build --quiet -p aqm-selftests

test-vm: selftests-tool ## Run a seeded subset of the tests in the VM (ONLY=, SEED=, JOBS=)
	$(SELFTESTS) $(ONLY)

test-vm-all: selftests-tool ## Run the full matrices of the tests in the VM
	$(SELFTESTS) --all $(ONLY)

test-6.12: selftests-tool ## Boot Debian 13's default kernel once, for a few cases and a loaded link
	$(SELFTESTS) --kernel 6.12 $(or $(ONLY),--smoke)

test-6.12-all: selftests-tool ## Run there every test that needs no sanitizer
	$(SELFTESTS) --kernel 6.12 --all $(ONLY)

test-arm64: selftests-tool ## Cross-build everything, and boot that kernel once on arm64
	$(ENTER) --arch=arm64 cargo build --quiet -p aqm-selftests --target aarch64-unknown-linux-gnu
	$(SELFTESTS) --arch arm64 $(or $(ONLY),--smoke)

test-standalone: selftests-tool ## Boot the sanitizer kernel once, for a few cases on the stand-alone build
	$(SELFTESTS) --standalone $(or $(ONLY),--smoke)

test-standalone-all: selftests-tool ## Run the sanitizer kernel's subset on the stand-alone build
	$(SELFTESTS) --standalone $(ONLY)

soak: selftests-tool ## Run an hour of changing traffic and options, in virtual time
	$(SELFTESTS) --soak $(ONLY)
