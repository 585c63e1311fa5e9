# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034,SC2154 # it shares its variables with vm-images/run
# QEMU as the machine of vm-images/run.

stop=reboot
devices=()

# Gives the guest its disk, and the drivers that reach it and the shared folders.
attach_root() {
	local disk=$work order module
	# That root is a few files, and its kernel has the drivers built in.
	[[ $arch != mips* ]] || { share "$guest_root" / ro && return; }
	if [[ $system ]]; then
		as_root env XDG_CACHE_HOME="$(dirname "$cache")" "$here/tool" mkfs.erofs --quiet \
			--exclude-path=var/cache/apt "$disk/root.erofs" "$system"
	elif [[ $arch == amd64 ]]; then
		disk=$("$here/image" disk)
	else
		disk=$("$here/image" "$arch-disk")
	fi
	devices+=(-drive "file=${disk//,/,,}/root.erofs,format=raw,if=virtio,readonly=on")
	mount_in_guest erofs /dev/vda ro /

	"$here/tool" "$root/usr/sbin/modprobe" -C /dev/null -d "$modules_root" -S "$release" --show-depends -a \
		virtio_pci virtio_blk erofs overlay 9pnet_virtio 9p |
		awk '$1 == "insmod" && !seen[$2]++ { printf "%02d %s\n", NR, $2 }' |
		while read -r order module; do
			if [[ $module == *.xz ]]; then "$root/usr/bin/busybox" xzcat; else cat; fi \
				<"$module" >"$initramfs/modules/$order.ko"
		done
}

# share HOST_PATH GUEST_PATH ro|rw
share() {
	local tag=share${#devices[@]} export=security_model=none,multidevs=remap options=$3
	[[ $3 == rw ]] || export+=,readonly=on options+=,cache=loose
	# The host's number for "not supported" is another error on MIPS.
	[[ $arch != mips* ]] || options+=,noxattr
	devices+=(-virtfs "local,path=${1//,/,,},mount_tag=$tag,$export")
	mount_in_guest 9p "$tag" "trans=virtio,version=9p2000.L,msize=512000,$options" "$2"
}

# boot WORDS: starts the guest, for a job of so many words, and sets machine_pid.
boot() {
	cmdline+=' console=ttyS0 8250.nr_uarts=3 softlockup_panic=1 reboot=t no_timer_check tsc=reliable'
	cmdline+=' ifb.numifbs=0 cryptomgr.notests'
	cmdline+=' mitigations=off' # they guard nothing under emulation, and slow it badly
	# Without RDRAND the kernel's generator stays unseeded, and each random number costs 10,000 instructions.
	local emulated=qemu64,+rdrand qemu=("$here/qemu") machine ports port
	local foreign=("$here/tool" "--arch=$arch")
	case $arch in
	arm64) emulated=cortex-a72 qemu=("${foreign[@]}" qemu-system-aarch64 -machine virt) ;;
	armhf) emulated=cortex-a7 qemu=("${foreign[@]}" qemu-system-arm -machine 'virt,highmem=off') ;;
	mips*) emulated=24Kf qemu=("${foreign[@]}" "qemu-system-$arch" -machine malta) cpus=1 ;;
	esac
	[[ $arch == *64 ]] || megabytes=${megabytes:-512}
	# The debug kernel has no ACPI, and the firmware's MP table lists one CPU for each socket.
	local smp=${cpus:-2},sockets=${cpus:-2}
	if [[ $virtual_time ]]; then
		# The clock leaps while the guest waits for the host's disk, which would look like a hung task.
		machine=(-accel tcg -cpu "$emulated" -smp 1 -icount 'shift=0,sleep=off' -rtc clock=vm)
		# The MIPS kernel looks for none, and its command line has no room.
		[[ $arch == mips* ]] || cmdline+=' sysctl.kernel.hung_task_timeout_secs=0'
	elif [[ $arch == amd64 ]] && "$here/kvm-works"; then
		machine=(-accel kvm -cpu host -smp "$smp")
	else
		machine=(-accel 'tcg,thread=multi' -cpu "$emulated" -smp "$smp")
	fi
	ports=("file,path=${work//,/,,}/"{console,out,err})
	(($1)) || ports=("${ports[0]}" 'stdio,signal=off')
	for port in "${!ports[@]}"; do
		devices+=(-chardev "${ports[port]},id=port$port")
		# ARM's board has too few ports of its own.
		if [[ $arch == arm* ]]; then
			devices+=(-device "pci-serial,chardev=port$port")
		else
			devices+=(-serial "chardev:port$port")
		fi
	done
	timeout --foreground -k 5 "$timeout" "${qemu[@]}" -nodefaults -display none -no-reboot -m "${megabytes:-4096}" \
		"${machine[@]}" -kernel "$kernel/vmlinuz" -initrd "$work/initramfs.cpio" -append "$cmdline" \
		"${devices[@]}" <&0 &
	machine_pid=$!
}
