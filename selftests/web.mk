# SPDX-License-Identifier: GPL-2.0
# The page of aqmctl web, on a history that is recorded in the VM (docs/history.md).

WEB_HISTORY := build/web/history.db

$(WEB_HISTORY): selftests/web/record $(wildcard tc-tool/aqmctl/src/history/*/*)
	mkdir -p $(@D)
	$(RUN) $$(vm-images/user-mode-works && echo --user-mode || echo --virtual-time) selftests/web/record $@

.PHONY: web test-web test-history-bound
web: tools $(WEB_HISTORY) ## Serve the page on this machine, with a history that is recorded in the VM
	$(TOOL) build/tools/aqmctl web --file $(WEB_HISTORY) $(ARGS)

test-web: tools $(WEB_HISTORY) ## Use that page in a headless Chromium, and leave screenshots in build/web/
	selftests/web/run $(ARGS)

test-history-bound: ## Fill a history with a year of 100,000 classes, and check its size
	$(CARGO) test --quiet -p aqmctl --lib -- --ignored --nocapture a_provider_s_file
