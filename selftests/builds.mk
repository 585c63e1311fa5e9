# SPDX-License-Identifier: GPL-2.0

.PHONY: test-builds
test-builds: ## Check which build each kernel configuration gets, and which builds are refused
	selftests/builds/run
