# SPDX-License-Identifier: GPL-2.0
# The promise to each release: its code still builds, and its tools still drive the module.

# Oldest first.
RELEASES := 0dfcf14 baf3e56 d360a92

.PHONY: test-released
test-released: ## Build each release's crates on today's, and run its tools on today's module
	selftests/released/run $(RELEASES)
