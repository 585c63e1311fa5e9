# SPDX-License-Identifier: GPL-2.0
#
# AQM_BASELINES=m also builds the papers' baselines, and AQM_KUNIT=m the KUnit suites.

obj-m += sch_aqm.o
obj-$(AQM_BASELINES) += sch_aqm_baselines.o
obj-$(AQM_KUNIT) += sch_aqm_kunit.o

sch_aqm-y := qdisc/aqm.o qdisc/aqm_helpers.o
sch_aqm_baselines-y := qdisc/baselines/baselines.o qdisc/baselines_helpers.o
sch_aqm_kunit-y := qdisc/kunit/suites.o qdisc/kunit_helpers.o
RUSTFLAGS_qdisc/kunit/suites.o := --cfg aqm_kunit

# An object may belong to one module only, so each gets its own copy of the wrappers.
$(obj)/qdisc/%_helpers.o: $(src)/qdisc/net/helpers.c FORCE
	$(call if_changed_rule,cc_o_c)

export AQM_BINDINGS := $(abspath $(obj))/qdisc/bindings_generated.rs
targets += qdisc/bindings_generated.rs
$(addprefix $(obj)/qdisc/,aqm.o baselines/baselines.o kunit/suites.o): $(obj)/qdisc/bindings_generated.rs

# libclang gets only the flags that shape declarations: it does not know all of GCC's.
aqm_bindgen_flags = -Wp,-MMD,$(depfile) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) \
	-include $(srctree)/include/linux/compiler_types.h -D__KERNEL__ -DMODULE -D__BINDGEN__ \
	-DKBUILD_MODNAME='"sch_aqm"' -O2 -w -fno-builtin --target=$(shell $(CC) -dumpmachine) \
	$(filter -D% -I% -std=% -fshort-% -funsigned-char -fms-%,$(KBUILD_CPPFLAGS) $(KBUILD_CFLAGS))

quiet_cmd_aqm_bindgen = BINDGEN $@
      cmd_aqm_bindgen = \
	$(BINDGEN) $< $(shell grep -Ev '^$(pound)|^$$' $(src)/qdisc/net/bindgen_parameters) \
		-o $@ -- $(aqm_bindgen_flags)

$(obj)/qdisc/bindings_generated.rs: $(src)/qdisc/net/helpers.c $(src)/qdisc/net/bindgen_parameters FORCE
	$(call if_changed_dep,aqm_bindgen)

# The build fails if a module can reach a Rust panic. Dead checks remain without full optimisation,
# so the modules get it in a kernel that is optimised for size too.
RUSTFLAGS_qdisc/aqm.o := -Copt-level=2
RUSTFLAGS_qdisc/baselines/baselines.o := -Copt-level=2
always-m += qdisc/aqm.checked
always-$(AQM_BASELINES) += qdisc/baselines/baselines.checked

ifdef CONFIG_RUST_DEBUG_ASSERTIONS
quiet_cmd_aqm_check = SKIP    the panic check of $<: with CONFIG_RUST_DEBUG_ASSERTIONS, core itself panics
      cmd_aqm_check = touch $@
else
quiet_cmd_aqm_check = PANICS  $<
      cmd_aqm_check = bash $(src)/qdisc/check-panics $(NM) $< && touch $@
endif

$(obj)/%.checked: $(obj)/%.o FORCE
	$(call if_changed,aqm_check)
