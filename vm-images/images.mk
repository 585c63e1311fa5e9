# SPDX-License-Identifier: GPL-2.0

.PHONY: images shell vng
images: ## Build the root and the kernels now, and not when they are first needed
	@for image in disk kernel user-mode-kernel debug-kernel; do vm-images/image $$image || exit; done

shell: ## Open a shell in the VM
	$(RUN) $(ARGS)

vng: ## Boot the same root and kernel through virtme-ng (ARGS go to virtme-run)
	vm-images/vng $(ARGS)
