# SPDX-License-Identifier: GPL-2.0
# The tests in the VM (docs/safety.md). ONLY='a b' runs every case whose name holds a or b, SEED
# selects another subset, JOBS is the number of guests at a time, and ARGS passes flags such as --list.

SELFTESTS := $(TOOL) $(BIN)/aqm-selftests $(if $(SEED),--seed $(SEED)) $(if $(JOBS),--jobs $(JOBS)) $(ARGS)

.PHONY: selftests-tool test-vm test-vm-all soak
selftests-tool:
	$(CARGO) build --quiet -p aqm-selftests

test-vm: selftests-tool ## Run a seeded subset of the tests in the VM (ONLY=, SEED=, JOBS=)
	$(SELFTESTS) $(ONLY)

test-vm-all: selftests-tool ## Run the full matrices of the tests in the VM
	$(SELFTESTS) --all $(ONLY)

soak: selftests-tool ## Run an hour of changing traffic and options, in virtual time
	$(SELFTESTS) --soak $(ONLY)
