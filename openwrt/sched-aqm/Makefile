# SPDX-License-Identifier: GPL-2.0
# OpenWrt's kernels load a module that was built for any other. So it must be a KernelPackage, which
# depends on the version and the configuration of its own.

include $(TOPDIR)/rules.mk
include $(INCLUDE_DIR)/kernel.mk

PKG_NAME:=sched-aqm
AQM_SOURCES:=Kbuild qdisc

include ../checkout.mk
include $(INCLUDE_DIR)/package.mk

Build/Prepare=$(AQM_PREPARE)

define KernelPackage/sched-aqm
  SUBMENU:=Network Support
  TITLE:=The queueing disciplines of rust-aqm
  DEPENDS:=$(AQM_ARCH_DEPENDS) +kmod-sched-core
  FILES:=$(PKG_BUILD_DIR)/sch_aqm.ko
  AUTOLOAD:=$(call AutoLoad,75,sch_aqm)
endef

define KernelPackage/sched-aqm/description
  The qdiscs raqm, rqaqm, api, redtail and nlred, which keep latency low under load.
endef

# bindgen is the build machine's, as no feed has it. Kbuild says so if it is missing.
define Build/Compile
	+$(PKG_BUILD_DIR)/qdisc/heed-objtool $(PKG_BUILD_DIR) \
		$(KERNEL_MAKE) $(PKG_JOBS) M=$(PKG_BUILD_DIR) RUSTC=$(STAGING_DIR)/host/bin/rustc modules
endef

$(eval $(call KernelPackage,sched-aqm))
