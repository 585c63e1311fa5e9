// SPDX-License-Identifier: GPL-2.0

//! The lab: network scenarios on real Linux TCP, in virtual time. `docs/lab.md` is its manual.
//!
//! On the host, [`Lab`] spreads the runs of a [`Scenario`] over guests, and [`Report`] shows their
//! results. In a guest, [`Run::execute`] does one run, and [`Network`] and [`Iperf3`] serve tests
//! that make traffic of their own.
//!
//! ```no_run
//! let results = aqm_lab::run_toml(
//!     r#"
//!     version = 2
//!     duration = "10s"
//!     qdisc = [{ words = "pie target 5ms" }]
//!     link = [{ rate = "10mbit" }]
//!     traffic = [{ kind = "bulk", flows = 4, rtt = "40ms" }]
//!     "#,
//! )?;
//! assert!(results[0].steady().link().utilisation > 0.9);
//! # anyhow::Ok(())
//! ```

mod bench;
mod demo;
mod experiment;
mod kinds;
mod lab;
mod monitor;
mod network;
mod report;
mod results;
mod rfc7928;
mod scenario;
mod sojourn;
mod statistics;
mod traffic;

pub use bench::{access_point, write_subscribers, ClassCost, ClassTraffic, Provider};
pub use bench::{bench, bench_strictly, CostBench, Rrul};
pub use demo::demo;
pub use lab::{work, work_once, Lab};
pub use network::{Iperf3, Iperf3Report, Namespace, Network, NetworkBuilder, Path};
pub use report::{Chart, Report, Table};
pub use results::{GroupSummary, LinkSeries, LinkSummary, Results, RunResult, WindowSummary};
pub use rfc7928::Rfc7928;
pub use scenario::{
    Change, Kind, Link, Qdisc, Rate, Run, Scenario, Setup, Shaper, Spread, Tcp, Time, Traffic,
    Window,
};
pub use statistics::{geometric_mean, jain, mean, Distribution, Interval};

/// Does every run of a scenario here, in the guest, in the order variant, qdisc, seed.
pub fn run_toml(text: &str) -> anyhow::Result<Vec<RunResult>> {
    let scenario = Scenario::parse("scenario", text)?;
    scenario.runs.iter().map(Run::execute).collect()
}
