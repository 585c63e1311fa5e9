# SPDX-License-Identifier: GPL-2.0

.PHONY: module
module: ## Build build/sch_aqm.ko for the VM's kernel, or with KDIR=... for any Rust-enabled tree
	@mkdir -p build
ifdef KDIR
	$(MAKE) -C $(KDIR) M=$(CURDIR) MO=$(CURDIR)/build/kdir modules
	cp build/kdir/sch_aqm.ko build
else
	@built=$$(vm-images/build-module kernel) && cp -v "$$built/sch_aqm.ko" build
endif
