# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=dash
# A guest as a router between the namespaces "home" and "isp", and what the checks beside this share.
# The MIPS guests have only busybox, ip, tc, iperf3 and aqmctl.
set -eu
[ "${RUST_AQM_GUEST:-}" ] || { echo "start this through vm-images/run --virtual-time" >&2 && exit 2; }
failed=0
# busybox does not know the aliases by which the kernel would ask for it.
modprobe sch_aqm

# expect WHAT VALUE LEAST MOST
expect() {
	local verdict=ok
	awk -v v="$2" "BEGIN { exit !(v ~ /^[0-9.]+$/ && v + 0 >= $3 && v + 0 <= $4) }" || verdict=FAIL failed=1
	printf '%-4s %s: %s (%s to %s)\n' $verdict "$@"
}

finish() { exit $failed; }

# link ROUTER_DEVICE NAMESPACE NETWORK
link() {
	ip netns add "$2"
	ip link add "$1" up type veth peer name eth0 netns "$2"
	ip address add "$3.1/24" dev "$1"
	printf '%s\n' 'link set eth0 up' "address add $3.2/24 dev eth0" "route add default via $3.1" | ip -n "$2" -batch -
}

wire() {
	link lan home 10.0.1
	link wan isp 10.0.2
	echo 1 >/proc/sys/net/ipv4/ip_forward
}

# figure DEVICE KEY: an option or a statistic of the device's root qdisc.
figure() { aqmctl -j -s show dev "$1" root | grep -o "\"$2\": *[0-9]*" | sed -n '1s/.*: *//p'; }

# pktgen NAMESPACE FILE COMMAND...: an empty NAMESPACE is the router's.
pktgen() {
	local namespace="$1" file="$2"
	shift 2
	# shellcheck disable=SC2016 # the inner shell expands them
	${namespace:+ip netns exec "$namespace"} sh -ec 'for line; do echo "$line" >"$0"; done' "/proc/net/pktgen/$file" "$@"
}

# stream NAMESPACE DEVICE FLOWS SETTING...: prepares packets, which "pktgen NAMESPACE pgctrl start" sends.
stream() {
	local namespace="$1" device="$2" flows="$3"
	shift 3
	[ -d /proc/net/pktgen ] || modprobe pktgen
	pktgen "$namespace" kpktgend_0 rem_device_all "add_device $device"
	pktgen "$namespace" "$device" 'xmit_mode queue_xmit' 'dst 10.9.0.2' 'src_min 10.9.0.1' 'src_max 10.9.0.1' \
		'udp_src_min 1' "udp_src_max $((flows + 1))" 'flag NO_TIMESTAMP' "$@"
}
