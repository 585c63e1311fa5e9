# SPDX-License-Identifier: GPL-2.0
# Both packages are built from the checkout that holds this feed.

AQM_CHECKOUT:=$(realpath $(CURDIR)/../..)

PKG_VERSION:=$(shell sed -n 's/^version = "\(.*\)"$$/\1/p' $(AQM_CHECKOUT)/Cargo.toml)
PKG_RELEASE:=1
PKG_LICENSE:=GPL-2.0-only
PKG_LICENSE_FILES:=LICENSE
PKG_BUILD_DEPENDS:=rust/host
PKG_BUILD_PARALLEL:=1
PKG_FILE_DEPENDS:=$(addprefix $(AQM_CHECKOUT)/,LICENSE $(AQM_SOURCES))

AQM_ARCH_DEPENDS:=@(aarch64||arm_v7||mips||mipsel||x86_64)

define AQM_PREPARE
	$(CP) $(PKG_FILE_DEPENDS) $(PKG_BUILD_DIR)/
endef
