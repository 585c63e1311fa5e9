# SPDX-License-Identifier: GPL-2.0
# Read after the kernel's own Makefile. The headers hold all else that "make prepare" would make.

.PHONY: rust-metadata
rust-metadata:
ifdef CONFIG_X86
	$(Q)$(MAKE) $(build)=scripts scripts/target.json
endif
	$(Q)$(MAKE) $(build)=rust rust/kernel.o
