# SPDX-License-Identifier: GPL-2.0

include $(TOPDIR)/rules.mk

PKG_NAME:=aqmctl
PKG_BUILD_FLAGS:=no-mips16
# cargo reads every member of the workspace.
AQM_SOURCES:=Cargo.toml Cargo.lock qdisc selftests tc-tool
MAKE_PATH:=tc-tool/aqmctl

include ../checkout.mk
include $(INCLUDE_DIR)/package.mk
include $(TOPDIR)/feeds/packages/lang/rust/rust-package.mk

Build/Prepare=$(AQM_PREPARE)
Build/Compile=$(call Build/Compile/Cargo,,$(if $(filter small,$(BUILD_VARIANT)),--no-default-features))

define Package/aqmctl/Default
  SECTION:=net
  CATEGORY:=Network
  TITLE:=Traffic shaping with rust-aqm
  DEPENDS:=$(AQM_ARCH_DEPENDS) +kmod-sched-aqm +kmod-ifb
endef

define Package/aqmctl
  $(Package/aqmctl/Default)
  VARIANT:=small
  DEFAULT_VARIANT:=1
  CONFLICTS:=aqmctl-full
endef

define Package/aqmctl-full
  $(Package/aqmctl/Default)
  TITLE+= (every feature)
  VARIANT:=full
  PROVIDES:=aqmctl
endef

define Package/aqmctl/description
  aqmctl shapes uploads and downloads as /etc/aqmctl.toml says, or as the script
  raqm.qos of sqm-scripts, and shows what the qdiscs are doing.
endef

# The file is the user's to make. Listed here, it is kept over a system upgrade.
define Package/aqmctl/conffiles
/etc/aqmctl.toml
endef

define Package/aqmctl/install
	$(INSTALL_DIR) $(1)/usr/bin $(1)/etc/init.d $(1)/usr/lib/sqm $(1)/usr/share/rust-aqm
	$(INSTALL_BIN) $(PKG_INSTALL_DIR)/bin/aqmctl $(1)/usr/bin/
	$(INSTALL_BIN) ./files/aqmctl.init $(1)/etc/init.d/aqmctl
	$(INSTALL_DATA) ./files/raqm.qos ./files/raqm.qos.help $(1)/usr/lib/sqm/
	$(INSTALL_DATA) $(PKG_BUILD_DIR)/tc-tool/aqmctl/aqmctl.toml $(1)/usr/share/rust-aqm/
endef

Package/aqmctl-full/description=$(Package/aqmctl/description)
Package/aqmctl-full/conffiles=$(Package/aqmctl/conffiles)
Package/aqmctl-full/install=$(Package/aqmctl/install)

$(eval $(call BuildPackage,aqmctl))
$(eval $(call BuildPackage,aqmctl-full))
