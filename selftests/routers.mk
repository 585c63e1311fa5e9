# SPDX-License-Identifier: GPL-2.0
# The tests on 32 bits (docs/kernels.md).

ROUTER = $(RUN) --arch=$(1) --virtual-time --timeout=3600

.PHONY: test-core-mips test-armhf test-mips test-mipsel
test test-all: test-core-mips
test-core-mips: ## Run the core's tests on an emulated processor of 32 bits that is big-endian
	selftests/routers/core

test-all: test-armhf test-mips
test-armhf: ## Run real TCP through every kind on ARMv7, and count a packet's cost
	$(call ROUTER,armhf) selftests/routers/traffic
	$(call ROUTER,armhf) selftests/routers/cost

test-mips: ## The same on MIPS32, with a flood of a guest of 64 MB (test-mipsel is little-endian)
test-mips test-mipsel: test-%:
	$(call ROUTER,$*) selftests/routers/traffic
	$(call ROUTER,$*) selftests/routers/cost
	$(call ROUTER,$*) --memory=64 selftests/routers/flood
