# SPDX-License-Identifier: GPL-2.0
# The lab (docs/lab.md). ARGS passes flags, as in: make scorecard ARGS='--only cubic --seeds 1'

LAB := $(TOOL) $(BIN)/aqm-lab
SCENARIO ?= selftests/scenarios/examples/dumbbell.toml

.PHONY: lab-tool lab demo cost classes scorecard rrul rfc7928 bench test-lab test-scorecard
lab-tool:
	$(CARGO) build --quiet -p aqm-lab

lab: lab-tool ## Run SCENARIO=FILE.toml in the lab and write its report to build/lab/
	$(LAB) run $(SCENARIO) $(ARGS)

# Debian's default kernel is the quickest to prepare, and that is done while the lab compiles.
demo: ## Load a link with iperf3 beside a video call, through a FIFO, cake and raqm
	@vm-images/image root >/dev/null
	@{ vm-images/image disk && vm-images/build-module linux-6.12-amd64; } >/dev/null & other=$$!; \
		$(CARGO) build --quiet -p aqm-lab; status=$$?; wait $$other && exit $$status
	$(RUN) --light --kernel 6.12 --virtual-time $(BIN)/aqm-lab demo

cost: lab-tool ## Count each qdisc's instructions for a packet (COST_ARGS=--quick for the pairs only)
	$(RUN) --virtual-time $(BIN)/aqm-lab cost $(COST_ARGS)

classes: lab-tool ## Measure a tree's memory, instructions, shares and calls, beside htb with cake leaves
	$(RUN) --virtual-time $(BIN)/aqm-lab class-cost
	$(RUN) --user-mode $(BIN)/aqm-lab class-traffic

scorecard: lab-tool ## Run the benchmark's scenarios and write the scorecard to build/bench/
	$(LAB) bench $(ARGS)

rrul: lab-tool ## Run flent's rrul through a gateway, beside cake (RRUL_ARGS='--seconds 60')
	$(RUN) --user-mode --timeout 1800 $(BIN)/aqm-lab rrul $(RRUL_ARGS)

rfc7928: lab-tool ## Run RFC 7928's scenarios into build/rfc7928/ (QDISCS="'pi paper' codel" for others)
	$(LAB) rfc7928 $(value QDISCS) $(ARGS)

bench: cost classes scorecard ## The whole benchmark: cost, classes, then the scorecard

test test-all: test-lab test-scorecard
test-lab: lab-tool ## Check that the lab gives the same bytes for the same seed, and reports around a failed run
	selftests/lab/tests/in-guests

# Cheap cells that between them show each way in which a neighbour can do harm, and the goals that
# isolation could cost. Each is a whole set, as a goal says nothing of a part of one.
# Another build moves a figure as another seed does, so these are cells that every seed passes well.
SLICE := ports up,1000 uploads,500 downloads,game cubic,game busy host,rival bbr,rival l4s,shaper swings
SLICE := $(SLICE),transients/arrival,sharing/sparse 10mbit,sharing/unresponsive
SLICE_QDISCS := raqm,raqm-flows,raqm-gateway,redtail,cake,pie

test-scorecard: lab-tool ## Run a slice of the scorecard, and fail if it misses a goal
	$(LAB) bench --strict --output build/lab/slice --only '$(SLICE)' --qdisc $(SLICE_QDISCS) --seeds 1
