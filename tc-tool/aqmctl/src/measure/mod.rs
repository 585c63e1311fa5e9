// SPDX-License-Identifier: GPL-2.0

//! `aqmctl test` and `setup`: load a link, and measure what it carries and the delay that this adds.
//!
//! Whatever makes the load, the rates come from the interface's counters, and the delay from probes.

mod framing;
mod load;
mod outcome;
mod plan;
mod session;
mod setup;
mod test;
mod timeline;
mod undo;

pub use setup::Setup;
pub use test::Test;

use std::net::IpAddr;

/// What both commands take.
#[derive(clap::Args)]
struct Arguments {
    /// The interface that faces the provider [default: that of the default route]
    interface: Option<String>,
    /// Load the link with this iperf3 server [default: watch a speed test that you run]
    #[arg(long, value_name = "HOST[:PORT]", value_parser = load::Host::parse)]
    iperf3: Option<load::Host>,
    /// Load it with curl, which fetches this large file and posts to it
    #[arg(long, conflicts_with = "iperf3", value_parser = load::parse_url, value_hint = clap::ValueHint::Url)]
    url: Option<String>,
    /// Ping this host beyond the link; may be repeated [default: the first routers there]
    #[arg(long = "reflector", value_name = "ADDRESS", value_parser = parse_reflector)]
    reflectors: Vec<IpAddr>,
}

fn parse_reflector(text: &str) -> Result<IpAddr, &'static str> {
    let address = text.trim().parse().map(|it: IpAddr| it.to_canonical());
    let is_remote = |it: &IpAddr| {
        !(it.is_unspecified()
            || it.is_loopback()
            || it.is_multicast()
            || *it == IpAddr::from([255; 4]))
    };
    (address.ok().filter(is_remote)).ok_or("it takes a remote host's IP address, such as 192.0.2.1")
}

/// A rate in bytes a second as Mbit/s, to three digits.
fn mbit(rate: f64) -> f64 {
    format!("{:.2e}", rate * 8e-6).parse().unwrap_or_default()
}
