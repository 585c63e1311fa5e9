# SPDX-License-Identifier: GPL-2.0

.PHONY: images shell vng
images: ## Build the root and the kernels now, and not when they are first needed
	@vm-images/image disk && vm-images/image kernel && vm-images/image linux-6.12-amd64
	@# Each build has long stretches that use one core, which the other fills.
	@vm-images/image user-mode-kernel & other=$$!; vm-images/image debug-kernel; status=$$?; wait $$other && exit $$status

shell: ## Open a shell in the VM
	$(RUN) $(ARGS)

vng: ## Boot the same root and kernel through virtme-ng (ARGS go to virtme-run)
	vm-images/vng $(ARGS)
