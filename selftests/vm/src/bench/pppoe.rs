// SPDX-License-Identifier: GPL-2.0

//! A PPPoE session that is not negotiated. Both of its ends are alike.

use super::gateway::eventually;
use anyhow::Result;
use aqm_bench::{Daemon, Namespace};

/// Connects a session's socket, makes a PPP unit, and joins the socket's channel to that.
const SESSION: &str = "
import ctypes, fcntl, os, socket, struct, sys, time
PPPIOCGCHAN, PPPIOCATTCHAN, PPPIOCNEWUNIT, PPPIOCCONNECT = 0x80047437, 0x40047438, 0xc004743e, 0x4004743a
session, zero = socket.socket(24, socket.SOCK_STREAM, 0), struct.pack('i', 0)
address = struct.pack('=HIH6s16s', 24, 0, 1, b'\\2' * 6, sys.argv[1].encode())
assert ctypes.CDLL(None).connect(session.fileno(), address, len(address)) == 0
channel, unit = os.open('/dev/ppp', os.O_RDWR), os.open('/dev/ppp', os.O_RDWR)
fcntl.ioctl(channel, PPPIOCATTCHAN, fcntl.ioctl(session, PPPIOCGCHAN, zero))
fcntl.ioctl(channel, PPPIOCCONNECT, fcntl.ioctl(unit, PPPIOCNEWUNIT, zero))
time.sleep(3600)
";

/// Makes `ppp0` on `device`, for as long as the result is kept.
pub fn open(namespace: &Namespace, device: &str) -> Result<Daemon> {
    let _ = namespace.run("modprobe pppoe");
    namespace.run(&format!("ip link set {device} address 02:02:02:02:02:02"))?;
    let session = Daemon::start(namespace, "python3", &["-c", SESSION, device])?;
    eventually(|| namespace.run("ip link set ppp0 mtu 1492 up"))?;
    Ok(session)
}
