# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034 # read by the scripts that source this file
# What is known of the kernel that a script's arguments name: RELEASE HEADERS.

release=${1:?usage: $0 RELEASE HEADERS}
headers=$(realpath "${2:?usage: $0 RELEASE HEADERS}")
series=$(grep -oE '^[0-9]+\.[0-9]+' <<<"$release")
cache=/var/cache/rust-aqm
tree=$cache/$release

option() { sed -n "s/^CONFIG_$1=//p" "$headers/.config" | tr -d '"'; }

# Prints the rustc that built the kernel. Any other gives the kernel's symbols other names.
matching_rustc() {
	local wanted candidate
	wanted=$(option RUSTC_VERSION_TEXT)
	for candidate in /usr/bin/rustc /usr/bin/rustc-[0-9]* rustc; do
		[[ $("$candidate" --version 2>/dev/null) == "$wanted" ]] && command -v "$candidate" && return
	done
	return 1
}

ships_metadata() { [[ -e $headers/rust/libkernel.rmeta ]]; }

# A kernel can be rebuilt under the same release, so the cache records which build it is for.
fingerprint() { cat "$headers"/{.config,Module.symvers} | sha256sum; }

has_cached_metadata() { [[ $(cat "$tree/fingerprint" 2>/dev/null) == "$(fingerprint)" ]]; }

package_version() { dpkg-query --show --showformat='${Version}' "$1" 2>/dev/null || true; }

source_package=linux-source-$series
source_version=$(package_version "linux-headers-$release")
source_archive=/usr/src/$source_package.tar.xz

has_source() { [[ -e $source_archive && $(package_version "$source_package") == "$source_version" ]]; }
