# SPDX-License-Identifier: GPL-2.0
# Kbuild's rules for the stand-alone build. It compiles its own `core`, and links into each module
# the few functions of it that were not inlined.

ifeq ($(AQM_KUNIT),m)
$(error rust-aqm cannot be built: the KUnit suites need the kernel crate)
endif

sch_aqm-y += qdisc/aqm_core.o qdisc/aqm_module.o
sch_aqm_baselines-y += qdisc/baselines/baselines_core.o qdisc/baselines_module.o
ifndef CONFIG_64BIT
sch_aqm-y += qdisc/aqm_divide.o
sch_aqm_baselines-y += qdisc/baselines_divide.o
endif

aqm_crates := $(obj)/qdisc/standalone
aqm_library := $(or $(RUST_LIB_SRC),$(shell $(RUSTC) --print sysroot)/lib/rustlib/src/rust/library)
aqm_rustc_version := $(shell $(RUSTC) --version)
aqm_rustc_since = $(shell test $(word 2,$(subst ., ,$(word 2,$(aqm_rustc_version)))) -ge $(1) && echo y)

# Kbuild derives rustc's code model and mitigations from the configuration even without
# CONFIG_RUST. It spells some for the rustc that configured the kernel, so those are spelt anew.
aqm_respelt := --target=% -Ctarget-cpu=% -Ctarget-feature=% -Zno-jump-tables -Cjump-tables=% \
	-Zindirect-branch-cs-prefix -Zllvm_module_flag=indirect_branch_cs_prefix:% \
	$(if $(call aqm_rustc_since,98),-Zllvm_module_flag=%)

ifdef CONFIG_X86_64
aqm_target := $(aqm_crates)/target.json
aqm_flags-y := --target=$(aqm_target) -Zplt=yes -Crelro-level=off
aqm_flags-$(CONFIG_X86_KERNEL_IBT) += $(if $(call aqm_rustc_since,93),-Cjump-tables=n,-Zno-jump-tables)
aqm_flags-$(CONFIG_MITIGATION_RETPOLINE) += -Zllvm_module_flag=indirect_branch_cs_prefix:u32:1:override
else ifdef CONFIG_ARM
aqm_flags-y := --target=armv7-unknown-linux-gnueabi
aqm_flags-$(CONFIG_ARM_UNWIND) += -Cforce-unwind-tables=y
else ifdef CONFIG_MIPS
# OpenWrt's kernels load modules near themselves, and then need no long calls.
aqm_flags-y := --target=mips$(if $(CONFIG_CPU_LITTLE_ENDIAN),el)-unknown-linux-musl \
	-Ctarget-feature=+noabicalls$(if $(filter -mlong-calls,$(KBUILD_CFLAGS_MODULE)),$(comma)+long-calls)
else
aqm_flags-y := --target=aarch64-unknown-none-softfloat
endif

# BTF cannot describe Rust's types, so there is no debug information unless KRUSTFLAGS asks for it.
# The other build proves that nothing overflows. Not every rustc can, so here it is not asked to.
aqm_rustflags = $(filter-out $(aqm_respelt) --edition=% -Cdebuginfo=%,$(_rust_flags)) $(aqm_flags-y) \
	-Copt-level=2 -Cdebug-assertions=n -Coverflow-checks=n -Zmerge-functions=disabled $(KRUSTFLAGS) \
	-Zunstable-options --sysroot=/dev/null -L $(aqm_crates) --crate-type rlib --out-dir $(@D)

# No flag of rustc 1.85 gives these mitigations, so they go into a copy of its bare-metal target.
aqm_llvm-$(CONFIG_MITIGATION_RETPOLINE) += retpoline-external-thunk retpoline-indirect-branches retpoline-indirect-calls
aqm_llvm-$(CONFIG_MITIGATION_SLS) += harden-sls-ijmp harden-sls-ret

quiet_cmd_aqm_target = TARGET  $@
      cmd_aqm_target = : '$(aqm_rustc_version)'; \
	$(RUSTC) -Zunstable-options --print target-spec-json --target x86_64-unknown-none | \
	bash $(src)/qdisc/standalone/write-target $(aqm_llvm-y) >$@

$(aqm_crates)/target.json: FORCE
	$(call if_changed,aqm_target)

quiet_cmd_aqm_core = RUSTC L $@
      cmd_aqm_core = : '$(aqm_rustc_version)'; \
	$(RUSTC) $(filter-out -A% -W% -D%,$(aqm_rustflags)) --cap-lints=allow -Zfunction-sections=y \
		--edition=$(shell sed -n 's/^edition = "\(.*\)"/\1/p' $(aqm_library)/core/Cargo.toml) \
		--cfg no_fp_fmt_parse --crate-name core --emit=obj=$@,metadata=$(@D)/libcore.rmeta \
		$(aqm_library)/core/src/lib.rs

$(aqm_crates)/core.o: $(aqm_target) FORCE
	+$(call if_changed,aqm_core)

# rustc wants a crate of this name. It may be empty: the panic check refuses calls into it.
quiet_cmd_aqm_builtins = RUSTC L $@
      cmd_aqm_builtins = \
	$(RUSTC) $(aqm_rustflags) --cap-lints=allow --crate-name compiler_builtins --emit=metadata=$@ \
		-Zcrate-attr=no_std -Zcrate-attr='feature(compiler_builtins)' -Zcrate-attr=compiler_builtins - </dev/null

$(aqm_crates)/libcompiler_builtins.rmeta: $(aqm_crates)/core.o FORCE
	+$(call if_changed,aqm_builtins)

targets += $(addprefix qdisc/standalone/,target.json core.o libcompiler_builtins.rmeta)

# Each rustc has new lints, which must not stop a gateway's build under CONFIG_WERROR.
quiet_cmd_aqm_rustc = $(RUSTC_OR_CLIPPY_QUIET) $(quiet_modtag) $@
      cmd_aqm_rustc = \
	$(RUSTC_OR_CLIPPY) $(aqm_rustflags) $(if $(filter 1,$(KBUILD_CLIPPY)),,--cap-lints=warn) \
		--edition=2021 --cfg MODULE --cfg aqm_standalone \
		-Zcrate-attr=no_std -Zcrate-attr='feature(core_intrinsics,used_with_arg)' -Ainternal_features \
		--emit=dep-info=$(depfile),obj=$@ $< $(cmd_objtool)

$(obj)/qdisc/aqm.o $(obj)/qdisc/baselines/baselines.o: \
		$(obj)/%.o: $(src)/%.rs $(aqm_crates)/libcompiler_builtins.rmeta FORCE
	+$(call if_changed_dep,aqm_rustc)

# The linker leaves the undefined symbols of what it has discarded, and objtool needs the local ones.
quiet_cmd_aqm_prune = LD $(quiet_modtag)  $@
      cmd_aqm_prune = \
	$(LD) $(KBUILD_LDFLAGS) -r --gc-sections -o $@ $(aqm_crates)/core.o \
		$$($(NM) --undefined-only --format=just-symbols $< | sed -n 's/^_R/--undefined=&/p'); \
	$(OBJCOPY) --strip-unneeded --wildcard --keep-symbol='_R*' $@ $(cmd_objtool)

$(obj)/qdisc/aqm_core.o $(obj)/qdisc/baselines/baselines_core.o: $(obj)/%_core.o: $(obj)/%.o FORCE
	$(call if_changed,aqm_prune)

$(obj)/qdisc/%_module.o: $(src)/qdisc/standalone/module.c FORCE
	$(call if_changed_rule,cc_o_c)

$(obj)/qdisc/%_divide.o: $(src)/qdisc/standalone/divide.c FORCE
	$(call if_changed_rule,cc_o_c)
