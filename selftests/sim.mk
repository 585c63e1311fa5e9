# SPDX-License-Identifier: GPL-2.0

.PHONY: simulate
simulate: ## Drive the core on the host at 10 and 100 Gbit/s: a simulation
	$(ENTER) cargo run --quiet --release -p aqm-sim
