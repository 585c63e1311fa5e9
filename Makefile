# SPDX-License-Identifier: GPL-2.0
# Every entry point. Each directory's own targets are in its *.mk files.

.DEFAULT_GOAL := module
.NOTPARALLEL:

# Commands run with Debian 13's compilers; what they build runs on the host through TOOL.
ENTER := vm-images/enter
TOOL := vm-images/tool
RUN := vm-images/run
CARGO := $(ENTER) cargo
BIN := build/cargo/debug

include $(sort $(wildcard qdisc/*.mk vm-images/*.mk tc-tool/*.mk selftests/*.mk))

.PHONY: help clean
help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' $(MAKEFILE_LIST) | sort | expand -t 16

clean: ## Remove what was built in the checkout (the images stay cached)
	rm -rf build dist
