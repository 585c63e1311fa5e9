# SPDX-License-Identifier: GPL-2.0
# The lab (docs/lab.md). ARGS passes flags, as in: make bench ARGS='--only cubic/ --seeds 1'

LAB := $(TOOL) $(BIN)/aqm-lab
SCENARIO ?= selftests/scenarios/examples/dumbbell.toml

.PHONY: lab-tool lab
lab-tool:
	$(CARGO) build --quiet -p aqm-lab

lab: lab-tool ## Run SCENARIO=FILE.toml in the lab and write its report to build/lab/
	$(LAB) run $(SCENARIO) $(ARGS)
