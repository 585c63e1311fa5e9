# SPDX-License-Identifier: GPL-2.0
# aqmctl, the tc plugin, and what is generated from the option tables (docs/aqmctl.md).

FUZZ_SECONDS ?= 60

.PHONY: tools generated fuzz
tools: ## Build aqmctl, the tc plugin, man pages, completions and the C header into build/tools/root/
	tc-tool/install-tools build/tools/root
	$(TOOL) build/tools/aqmctl generate share build/tools/root/usr/share
	mkdir -p build/tools/root/usr/include
	$(TOOL) build/tools/aqmctl generate header >build/tools/root/usr/include/rust_aqm.h

generated: ## Rewrite docs/options.md, and add what is new to the frozen interface
	$(ENTER) env AQM_REGENERATE=1 cargo test --quiet -p aqm-tc -p aqmctl --test interface --test generated

fuzz: ## Fuzz the option parser, the reply decoder, the configuration reader and the ACK filter (needs cargo)
	command -v cargo-fuzz >/dev/null || cargo install --locked cargo-fuzz
	tc-tool/fuzz/run $(FUZZ_SECONDS)
