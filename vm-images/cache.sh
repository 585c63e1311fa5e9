# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The image cache, shared by the scripts in this directory.

here=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
# shellcheck disable=SC2034 # read by the scripts that source this file
checkout=$(dirname "$here")
cache=${XDG_CACHE_HOME:-$HOME/.cache}/rust-aqm
mkdir -p "$cache"
cache=$(realpath "$cache")

# The series whose source the VM's own kernels are built from.
# shellcheck disable=SC2034
main_series=${KERNEL_SERIES:-7.3}

say() { printf 'vm-images: %s\n' "$*" >&2; }

die() {
	say "$*"
	exit 125
}

# build_root ARCH: prints the root whose compilers and QEMU are for that architecture.
build_root() {
	case $1 in
	amd64) "$here/image" root ;;
	arm64) "$here/image" cross-root ;;
	armhf | mips | mipsel) "$here/image" cross32-root ;;
	*) die "the architecture is amd64, arm64, armhf, mips or mipsel, not '$1'" ;;
	esac
}

as_root() {
	if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

install_on_host() {
	command -v apt-get >/dev/null || die "install these first: $*"
	say "installing $*"
	# One stale third-party source must not stop it.
	as_root apt-get update -qq >&2 || true
	as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >&2
}

# key TEXT FILE...: a short digest of TEXT and of the named files in this directory.
key() {
	{
		echo "$1"
		shift
		(cd "$here" && cat -- "$@")
	} | sha256sum | cut -c1-12
}

# with_progress TITLE LOG COMMAND...: runs COMMAND into LOG and reports on it every 15 s.
with_progress() {
	local title=$1 log=$2 began=$SECONDS status=0 ticker
	shift 2
	say "$title"
	: >"$log"
	(
		while sleep 1 && kill -0 $$ 2>/dev/null; do
			(((SECONDS - began) % 15)) ||
				say "  $((SECONDS - began)) s: $(tail -n1 "$log" | cut -c1-90)"
		done
	) >/dev/null 9>&- &
	ticker=$!
	"$@" >"$log" 2>&1 </dev/null || status=$?
	kill "$ticker"
	if ((status)); then
		tail -n80 "$log" >&2
		die "failed: $title (the whole log is $log)"
	fi
}

# cached NAME TITLE COMMAND...: prints the directory that `COMMAND... DIRECTORY` fills, running it
# if need be. Kernel trees record their own path, so an entry is built in place and only its
# stamp, written last, makes it valid: whatever an interrupted build left is discarded.
cached() {
	local entry=$cache/$1 title=$2
	shift 2
	if [[ ! -e $entry.done || ! -d $entry ]]; then
		(
			flock -n 9 || { say "waiting for another build of $entry" && flock 9; }
			[[ -e $entry.done && -d $entry ]] && exit
			rm -rf "$entry.done" "$entry"
			mkdir "$entry"
			with_progress "$title" "$entry.log" "$@" "$entry"
			touch "$entry.done"
		) 9>"$entry.lock" || exit
	fi
	echo "$entry"
}
