# SPDX-License-Identifier: GPL-2.0
# The promise to the last release: its code still builds, and its tools still drive the module.

RELEASED := 0dfcf14

.PHONY: test-released
test-released: ## Build the last release's crates on today's, and run its tools on today's module
	selftests/released/run $(RELEASED)
