# SPDX-License-Identifier: GPL-2.0
# With KDIR, Kbuild also gets ARCH, CROSS_COMPILE, LLVM, RUSTC, AQM_BUILD and the like (docs/kernels.md).

.PHONY: module
module: ## Build build/sch_aqm.ko for the VM's kernel, or with KDIR=... for any tree from Linux 6.12 on
	@mkdir -p build
ifdef KDIR
	+qdisc/make-modules $(KDIR) build/kdir
	cp build/kdir/sch_aqm.ko build
else
	@built=$$(vm-images/build-module kernel) && cp -v "$$built/sch_aqm.ko" build
endif
