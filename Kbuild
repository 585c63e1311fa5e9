# SPDX-License-Identifier: GPL-2.0
#
# AQM_BUILD=kernel-crate or standalone overrides the choice of build (docs/kernels.md).
# AQM_BASELINES=m also builds the papers' baselines, and AQM_KUNIT=m the KUnit suites.

obj-m += sch_aqm.o
obj-$(AQM_BASELINES) += sch_aqm_baselines.o
obj-$(AQM_KUNIT) += sch_aqm_kunit.o

sch_aqm-y := qdisc/aqm.o qdisc/aqm_helpers.o
sch_aqm_baselines-y := qdisc/baselines/baselines.o qdisc/baselines_helpers.o
sch_aqm_kunit-y := qdisc/kunit/suites.o qdisc/kunit_helpers.o
RUSTFLAGS_qdisc/kunit/suites.o := --cfg aqm_kunit

# Cleaning and modpost read this file too, and need no compiler.
ifeq ($(notdir $(firstword $(MAKEFILE_LIST))),Makefile.build)
aqm_choice := $(shell AQM_BUILD='$(AQM_BUILD)' RUSTC='$(RUSTC)' BINDGEN='$(BINDGEN)' RUST_LIB_SRC='$(RUST_LIB_SRC)' \
	bash $(src)/qdisc/choose-build $(objtree))
ifneq ($(.SHELLSTATUS),0)
$(error rust-aqm cannot be built: $(aqm_choice))
endif
aqm_build := $(firstword $(aqm_choice))
$(info rust-aqm: the $(aqm_build) build, as $(wordlist 2,$(words $(aqm_choice)),$(aqm_choice)))
endif

# aqm_probe NAME,HEADER defines AQM_HAS_NAME for helpers.c if the header has that name. Stable
# series take changes from later ones, so a version would not tell.
aqm_probe = $(shell grep -qsw $(1) $(srctree)/include/$(2) && echo -DAQM_HAS_$(1))
aqm_features := \
	$(call aqm_probe,pkt_segs,net/sch_generic.h) \
	$(call aqm_probe,QDISC_DROP_GENERIC,net/dropreason-qdisc.h) \
	$(call aqm_probe,SKB_DROP_REASON_QDISC_OVERLIMIT,net/dropreason-core.h)
ccflags-y += $(aqm_features)

# An object may belong to one module only, so each gets its own copy of the wrappers.
$(obj)/qdisc/%_helpers.o: $(src)/qdisc/net/helpers.c FORCE
	$(call if_changed_rule,cc_o_c)

export AQM_BINDINGS := $(abspath $(obj))/qdisc/bindings_generated.rs
targets += qdisc/bindings_generated.rs
$(addprefix $(obj)/qdisc/,aqm.o baselines/baselines.o kunit/suites.o): $(obj)/qdisc/bindings_generated.rs

# libclang gets only the flags that shape declarations: it does not know all of GCC's. Nor does it
# know OpenWrt's name for ARM with musl.
aqm_triple = $(subst muslgnueabi,musleabi,$(shell $(CC) $(CLANG_FLAGS) -dumpmachine))
aqm_bindgen_flags = -Wp,-MMD,$(depfile) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) $(aqm_features) \
	-include $(srctree)/include/linux/compiler_types.h -D__KERNEL__ -DMODULE -D__BINDGEN__ \
	-DKBUILD_MODNAME='"sch_aqm"' -O2 -w -fno-builtin --target=$(aqm_triple) \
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

ifeq ($(aqm_build) $(CONFIG_RUST_DEBUG_ASSERTIONS),kernel-crate y)
quiet_cmd_aqm_check = SKIP    the panic check of $<: with CONFIG_RUST_DEBUG_ASSERTIONS, core itself panics
      cmd_aqm_check = touch $@
else
quiet_cmd_aqm_check = PANICS  $<
      cmd_aqm_check = bash $(src)/qdisc/check-panics $(NM) $< || exit; touch $@
endif

$(obj)/%.checked: $(obj)/%.o FORCE
	$(call if_changed,aqm_check)

ifeq ($(aqm_build),standalone)
include $(src)/qdisc/standalone/rules.mk
endif
