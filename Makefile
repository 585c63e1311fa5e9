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

include $(sort $(wildcard qdisc/*.mk vm-images/*.mk tc-tool/*.mk selftests/*.mk debian/*.mk))

# Sources by their kind. Tracked files only, so this needs a git checkout.
RUST_SOURCES = $(shell git ls-files '*.rs')
SCRIPTS = $(shell git grep -lE '^(\#!.*sh|\# shellcheck shell=.*)$$' -- ':!*.md' ':!*.rs')

# Property tests draw the same cases each time, unless SEED picks others.
export PROPTEST_RNG_SEED := $(or $(SEED),1)

.PHONY: quick test-host test test-all lint format help clean
quick: ## The edit loop: the core's tests on the host, and the module's build
	$(CARGO) test --quiet -p aqm-core -p aqm-sim
	vm-images/build-module kernel

test-host: ## Run every crate's tests on the host
	$(CARGO) test --quiet --workspace --all-features

test: test-host test-builds test-vm test-6.12 test-standalone test-web papers-quick ## The host's tests, KUnit, and a seeded subset of the VM's

test-all: test-host test-builds test-vm-all test-6.12-all test-standalone-all test-arm64 test-web test-history-bound papers-quick ## The same with the full matrices, and on arm64

lint: ## rustfmt, clippy on the crates and on the modules, shellcheck and ruff
	@$(ENTER) rustfmt --edition 2021 --check $(RUST_SOURCES)
	$(CARGO) clippy --quiet --workspace --all-targets --all-features -- -D warnings
	vm-images/build-module debug-kernel CLIPPY=1 'KRUSTFLAGS=-Cdebuginfo=0 -Dwarnings'
	@$(ENTER) shellcheck --external-sources $(SCRIPTS)
	@vm-images/ruff check --quiet selftests/web && vm-images/ruff format --quiet --check selftests/web

format: ## Format the Rust and Python sources
	@$(ENTER) rustfmt --edition 2021 $(RUST_SOURCES)
	@vm-images/ruff format --quiet selftests/web

help: ## List the targets
	@sed -n 's/^\([a-z0-9.-]*\):.*## /\1\t/p' $(MAKEFILE_LIST) | sort | expand -t 18

clean: ## Remove what was built in the checkout (the images stay cached)
	rm -rf build dist
