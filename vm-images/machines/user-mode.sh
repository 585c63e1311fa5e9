# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034,SC2154 # it shares its variables with vm-images/run
# User-Mode Linux as the machine of vm-images/run. It has no network device but those that the
# guest makes. Its files are the host's, read while its clock stands still.

stop=poweroff

attach_root() { share "$root" / ro; }

# share HOST_PATH GUEST_PATH ro|rw
share() { mount_in_guest hostfs none "$3,$1" "$2"; }

# Starts the guest, and sets machine_pid.
boot() {
	# Its memory is a sparse file. A container's /dev/shm is often too small for it.
	local memory=/dev/shm words
	(($(df --output=avail "$memory" | tail -n1) > 8 << 20)) || memory=$work
	read -ra words <<<"$cmdline"
	ulimit -c 0
	TMPDIR=$memory timeout --foreground -k 5 "$timeout" "$kernel/linux" "${words[@]}" mem=4G \
		time-travel=inf-cpu seccomp=auto "initrd=$work/initramfs.cpio" "uml_dir=$work" \
		stderr=1 console=stderr console=ttyS0 con=null ssl=null ssl0=null,fd:1 ssl1=null,fd:3 ssl2=null,fd:4 \
		>>"$work/console" 2>&1 &
	machine_pid=$!
}
