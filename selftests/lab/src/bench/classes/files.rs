// SPDX-License-Identifier: GPL-2.0

//! The files of a provider of any size.

use anyhow::Result;
use serde_json::{json, Map, Value};
use std::net::Ipv4Addr;
use std::path::Path;

/// The subscribers on an access point, and on a site.
pub(super) const ON_A_POINT: u32 = 25;
pub(super) const ON_A_SITE: u32 = 200;

/// Writes `ShapedDevices.csv` and `network.json`. The circuit n has the address `first` + n, an IPv6
/// prefix, and a plan of so many Mbit/s.
pub fn write_subscribers(directory: &Path, count: u32, first: Ipv4Addr, plan: f64) -> Result<()> {
    let mut text = String::from(
        "Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,MAC,IPv4,IPv6,\
         Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps,Comment\n",
    );
    for n in 0..count {
        let (address, point) = (Ipv4Addr::from(u32::from(first) + n), n / ON_A_POINT);
        let prefix = format!("2001:db8:{:x}:{:x}00::/56", n >> 8, n & 0xff);
        text += &format!(
            "{n},\"{n} Long Road, Hilltown\",{n},Router,Point {point},,{address},{prefix},0.1,0.1,{plan},{plan},\n"
        );
    }
    let node = |megabits: u32, children: Map<String, Value>| json!({ "downloadBandwidthMbps": megabits, "uploadBandwidthMbps": megabits, "children": children });
    let site = |site: u32| {
        let subscribers = site * ON_A_SITE..count.min((site + 1) * ON_A_SITE);
        let point = |n: u32| (format!("Point {}", n / ON_A_POINT), node(500, Map::new()));
        let points = subscribers.step_by(ON_A_POINT as usize).map(point);
        (format!("Site {site}"), node(1000, points.collect()))
    };
    let network = Value::Object((0..count.div_ceil(ON_A_SITE)).map(site).collect());
    std::fs::write(directory.join("network.json"), format!("{network:#}"))?;
    Ok(std::fs::write(directory.join("ShapedDevices.csv"), text)?)
}
