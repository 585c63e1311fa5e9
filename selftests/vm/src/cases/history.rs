// SPDX-License-Identifier: GPL-2.0

//! The history that `aqmctl apply --follow` keeps, devices' names, and the live page.

use crate::bench::gateway::{eventually, expect_aqmctl, Follower, FILE};
use crate::bench::household::{expect_exchanges, list, Household, FRAME, LAPTOP, PHONE, PHONE_MAC};
use crate::cases::prelude::*;
use aqm_bench::Daemon;
use aqm_lab::write_subscribers;
use serde_json::Value;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{fs, thread};

inventory::submit!(File(|suite| {
    suite.add(
        UserMode,
        totals_outlast_restarts_reloads_and_replaced_qdiscs,
    );
    suite.add(UserMode, hosts_that_come_and_go_are_counted);
    suite
        .add(UserMode, the_disk_is_written_once_in_five_minutes)
        .cost(10);
    suite.add(UserMode, a_bad_disk_or_clock_leaves_the_shaping);
    suite.add(UserMode, one_key_turns_it_off_and_one_command_erases_it);
    suite.add(UserMode, a_name_stays_text);
    suite.add(UserMode, a_home_s_classes_and_devices_are_counted_and_named);
    suite
        .each(UserMode, subscribers_are_counted, [2000])
        .cost(6);
    (suite
        .each(UserMode, subscribers_are_counted, [100_000])
        .cost(60))
    .sample(0);
    suite.add(UserMode, the_page_says_how_the_link_is);
}));

const DIRECTORY: &str = "/var/lib/aqmctl";
const KEPT: &str = "/var/lib/aqmctl/history.db";
const RECENT: &str = "/run/aqmctl/history/recent.db";

fn pause(seconds: u64) {
    thread::sleep(Duration::from_secs(seconds));
}

fn started(top: &str, rest: &str) -> Result<(Household, Follower)> {
    let home = Household::new()?;
    home.configure(top, rest)?;
    let follower = home.follow()?;
    Ok((home, follower))
}

fn event_kinds(history: &Value) -> Vec<&str> {
    Vec::from_iter(
        list(&history["events"])
            .iter()
            .filter_map(|it| it["kind"].as_str()),
    )
}

fn totals_outlast_restarts_reloads_and_replaced_qdiscs() -> Result<()> {
    let (home, mut follower) = started("", "")?;
    let mut rounds = 0;
    let mut round = |after: &str| {
        println!("after {after}");
        rounds += 1;
        home.exchange(PHONE[0], 130)
    };
    round("the start")?;
    home.configure("", "kind = 'api'")?;
    home.router.run(&format!("aqmctl apply {FILE}"))?;
    round("another kind by apply")?;
    home.configure("", "kind = 'nlred'")?;
    follower.signal("HUP")?;
    follower.await_line("nlred")?;
    round("another kind by the follower")?;
    home.configure("", "kind = 'nlred'\noptions = 'flows 256'")?;
    home.router.run(&format!("aqmctl apply {FILE}"))?;
    round("new tables")?;
    follower.stop()?;
    round("a stop")?;
    follower = home.follow()?;
    round("a start")?;
    drop(follower);
    round("a kill")?;
    follower = home.follow()?;
    round("a start")?;
    follower.stop()?;
    home.router.run("aqmctl down")?;
    follower = home.follow()?;
    round("the unit's restart")?;

    // Nothing warns of this one, so its last fraction of a second is shared out by estimate.
    home.exchange(LAPTOP, 500)?;
    home.router.run("tc qdisc del dev wan root")?;
    home.router.run("tc qdisc del dev aqm-wan root")?;
    pause(3);
    home.exchange(LAPTOP, 100)?;
    home.expect_frames(LAPTOP, 600)?;
    home.expect_frames(PHONE[0], rounds * 130)?;

    let history = home.history("")?;
    let upload = &history["interfaces"][0]["upload"];
    let (bytes, sent) = (
        upload["bytes"].as_u64().unwrap_or(0),
        (rounds * 130 + 600) * FRAME,
    );
    ensure!(
        bytes.abs_diff(sent) * 100 < sent,
        "{sent} were sent: {upload}"
    );
    let bandwidth = upload["bandwidth"].as_f64().unwrap_or(0.0);
    ensure!((bandwidth / 2.5e6 - 1.0).abs() < 0.05, "{upload}");
    let kinds = event_kinds(&history);
    let wanted = ["start", "reload", "repair", "stop"];
    ensure!(wanted.iter().all(|it| kinds.contains(it)), "{kinds:?}");
    follower.stop()
}

/// Twice as many as the qdisc's table holds, each for a few milliseconds.
fn hosts_that_come_and_go_are_counted() -> Result<()> {
    let (home, _follower) = started("", "")?;
    let address = |number: usize| format!("10.9.{}.{}", number / 200, number % 200 + 1);
    (0..2000).try_for_each(|number| home.exchange(&address(number), 1))?;
    (0..100).try_for_each(|number| home.exchange(&address(number), 3))?;
    let history = home.history("")?;
    let exact = list(&history["hosts"]).iter().filter(|host| {
        let is_back = (0..100).any(|number| host["name"] == address(number));
        let frames = if is_back { 4 } else { 1 };
        host["upload_bytes"] == frames * FRAME && host["download_bytes"] == 2 * frames * FRAME
    });
    let exact = exact.count();
    println!("{exact} of 2000 hosts have their bytes exactly");
    ensure!(exact >= 1980, "the rest is {}", history["other"]);
    Ok(())
}

/// Fails unless the history gives the class whose name begins so the bytes of so many exchanges.
fn expect_class(history: &Value, name: &str, frames: u64) -> Result<Value> {
    let is_it = |class: &&Value| {
        class["name"]
            .as_str()
            .is_some_and(|it| it.starts_with(name))
    };
    let class = list(&history["classes"]).iter().find(is_it);
    let class = class.with_context(|| format!("{name} is not in {}", history["classes"]))?;
    expect_exchanges(class, frames).map(|()| class.clone())
}

fn a_home_s_classes_and_devices_are_counted_and_named() -> Result<()> {
    let classes = format!(
        "[[interface.class]]\nname = 'family'\nhosts = ['10.0.0.0/28']
         [[interface.class]]\nname = 'child'\nparent = 'family'\nhosts = ['{PHONE_MAC}']"
    );
    let names = format!("[names]\n'{LAPTOP}' = 'Laptop'");
    let (home, _follower) = started(&names, &classes)?;
    // The class has an address once the neighbour table has.
    PHONE
        .iter()
        .try_for_each(|address| home.exchange(address, 1))?;
    pause(2);
    home.router.run("aqmctl history --erase")?;
    for kind in ["raqm", "api"] {
        home.configure(&names, &format!("kind = '{kind}'\n{classes}"))?;
        home.router.run(&format!("aqmctl apply {FILE}"))?;
        (PHONE.iter().chain([&LAPTOP])).try_for_each(|address| home.exchange(address, 50))?;
    }
    let history = home.history("")?;
    ensure!(expect_class(&history, "child", 300)?["parent"] == "family");
    expect_class(&history, "family", 400)?;
    ensure!(home.expect_frames(PHONE[0], 300)?["name"] == "child");
    let why = format!("why --config {FILE} laptop");
    expect_aqmctl(
        &home.router,
        &why,
        0,
        &["(\"Laptop\") is in the class \"family\""],
    )?;

    // In a terminal, the phone's three addresses are one row.
    let script = format!("stty rows 60 cols 120; aqmctl top -c 1 --config {FILE} dev wan");
    let mut command = Command::new("script");
    command
        .args(["-qc", &script, "/dev/null"])
        .env("TERM", "xterm");
    let screen = home.router.enter(|| Ok(command.output()?.stdout))?;
    let screen = String::from_utf8(screen)?;
    let rows = Vec::from_iter(screen.split("src").skip(1));
    let count = |name| rows.iter().filter(|row| row.contains(name)).count();
    ensure!(
        (count("\"child\""), count("\"Laptop\"")) == (1, 1),
        "{screen:?}"
    );
    Ok(())
}

/// So many are read only once a minute, and when a qdisc is about to go.
fn subscribers_are_counted(&count: &u32) -> Result<()> {
    let home = Household::new()?;
    write_subscribers(Path::new("/tmp"), count, [10, 9, 0, 0].into(), 10.0)?;
    let files =
        "subscribers = '/tmp/ShapedDevices.csv'\nnetwork = '/tmp/network.json'\nlan = 'br0'";
    home.configure("", files)?;
    let follower = home.follow()?;
    home.exchange("10.9.0.7", 100)?;
    pause(61);
    home.exchange("10.9.1.0", 30)?;
    home.configure("", &format!("{files}\nkind = 'api'"))?;
    home.router.run(&format!("aqmctl apply {FILE}"))?;
    home.exchange("10.9.0.7", 50)?;
    follower.stop()?;
    let history = home.history("")?;
    expect_class(&history, "7 Long Road", 150)?;
    expect_class(&history, "256 Long Road", 30)?;
    let view = Site::start(&home)?.get("view", "search=256+long")?;
    ensure!(view.contains("\"1 class,"), "{view}");
    Ok(())
}

fn the_disk_is_written_once_in_five_minutes() -> Result<()> {
    let (home, follower) = started("", "")?;
    // SQLite counts the transactions in its header.
    let writes = || fs::read(KEPT).map_or(0, |bytes| bytes[27]);
    home.exchange(LAPTOP, 100)?;
    pause(290);
    ensure!(!Path::new(KEPT).exists(), "the file is there early");
    pause(20);
    home.exchange(LAPTOP, 50)?;
    home.expect_frames(LAPTOP, 150)?;
    pause(30);
    ensure!(writes() == 1, "{} writes", writes());

    // A power cut.
    drop(follower);
    fs::remove_file(RECENT)?;
    home.expect_frames(LAPTOP, 100)?;
    let follower = home.follow()?;
    home.exchange(LAPTOP, 20)?;
    follower.stop()?;
    fs::remove_file(RECENT)?;
    home.expect_frames(LAPTOP, 120)?;
    ensure!(writes() == 2, "{} writes", writes());

    let modes = [DIRECTORY, KEPT].map(|path| fs::metadata(path).map_or(0, |it| it.mode() & 0o777));
    ensure!(modes == [0o700, 0o600], "{modes:?}");
    let run = home
        .router
        .run("setpriv --reuid=65534 --regid=65534 --clear-groups aqmctl history");
    ensure!(refusal("another user", run)?.contains("as root"));
    Ok(())
}

/// Runs a command when it is dropped.
struct Undo<'a>(&'a Household, &'a str);

impl Drop for Undo<'_> {
    fn drop(&mut self) {
        let _ = self.0.router.run(self.1);
    }
}

fn a_bad_disk_or_clock_leaves_the_shaping() -> Result<()> {
    let home = Household::new()?;
    home.configure("", "")?;
    let damaged = "This is no database. ".repeat(99);
    fs::create_dir_all(DIRECTORY)?;
    home.router
        .run(&format!("mount -t tmpfs -o size=8k small {DIRECTORY}"))?;
    let _mount = Undo(&home, "umount /var/lib/aqmctl");
    fs::write(KEPT, &damaged)?;
    let follower = home.follow()?;
    follower.await_line("is damaged")?;
    let aside = fs::read_dir(DIRECTORY)?
        .next()
        .context("the file is gone")??
        .path();
    ensure!(aside != Path::new(KEPT) && fs::read_to_string(aside)? == damaged);

    home.exchange(LAPTOP, 100)?;
    // Traffic has the time of the sample that follows it.
    pause(2);
    {
        home.router.run("date -s +10years")?;
        let _clock = Undo(&home, "date -s -10years");
        pause(2);
        home.router.run("tc qdisc del dev wan root")?;
        pause(305);
        follower.await_line("disk is full")?;
        expect_aqmctl(&home.router, &format!("status {FILE}"), 0, &[])?;
    }
    pause(2);
    home.exchange(LAPTOP, 100)?;
    home.router
        .run(&format!("mount -o remount,size=9m {DIRECTORY}"))?;
    follower.stop()?;
    fs::remove_file(RECENT)?;
    home.expect_frames(LAPTOP, 200)?;
    ensure!(event_kinds(&home.history("")?).contains(&"clock"));
    Ok(())
}

fn one_key_turns_it_off_and_one_command_erases_it() -> Result<()> {
    let (home, follower) = started("history = false", "")?;
    home.exchange(LAPTOP, 10)?;
    follower.stop()?;
    ensure!(!Path::new(KEPT).exists());
    expect_aqmctl(&home.router, "history", 0, &["Nothing is recorded"])?;

    home.configure("", "")?;
    let follower = home.follow()?;
    home.exchange(LAPTOP, 10)?;
    follower.stop()?;
    let _follower = home.follow()?;
    home.exchange(LAPTOP, 10)?;
    home.expect_frames(LAPTOP, 20)?;
    home.router.run("aqmctl history --erase")?;
    ensure!(fs::read_dir(DIRECTORY)?.count() == 0);
    home.exchange(LAPTOP, 5)?;
    home.expect_frames(LAPTOP, 5).map(drop)
}

/// `aqmctl web` in the router's namespace.
struct Site<'a> {
    home: &'a Household,
    url: String,
    _server: Daemon,
}

impl<'a> Site<'a> {
    fn start(home: &'a Household) -> Result<Self> {
        home.router.run("ip link set lo up")?;
        let mut command = Command::new("aqmctl");
        command
            .args(["web", "--config", FILE])
            .stdout(Stdio::piped());
        let (mut server, mut url) = (Daemon(home.router.spawn(&mut command)?), String::new());
        BufReader::new(server.0.stdout.take().context("no output")?).read_line(&mut url)?;
        ensure!(url.starts_with("http://127.0.0.1:8091/?token="), "{url}");
        Ok(Self {
            home,
            url,
            _server: server,
        })
    }

    fn get(&self, path: &str, more: &str) -> Result<String> {
        let url = self.url.trim().replace("/?", &format!("/{path}?"));
        self.home.router.run(&format!("curl -sSf {url}&{more}"))
    }

    /// Waits until the page's first lines have all of `parts`.
    fn await_verdict(&self, parts: &[&str]) -> Result<()> {
        eventually(|| {
            let view: Value = serde_json::from_str(&self.get("view", "")?)?;
            let text = format!("{} {}", view["parts"]["verdict"], view["parts"]["numbers"]);
            ensure!(
                parts.iter().all(|it| text.contains(it)),
                "{parts:?} is not in {text}"
            );
            Ok(())
        })
    }
}

fn a_name_stays_text() -> Result<()> {
    let hostile = "=1,\"<b>\\');--\u{1b}[2J";
    fs::write(
        "/tmp/leases",
        format!("0 {PHONE_MAC} {} {hostile} *\n", PHONE[0]),
    )?;
    let names = format!("leases = ['/tmp/leases']\n[names]\n'{LAPTOP}' = \"Zoë's laptop\"");
    let (home, _follower) = started(&names, "")?;
    (PHONE.iter().chain([&LAPTOP])).try_for_each(|address| home.exchange(address, 100))?;
    let phone = home.expect_frames(PHONE[2], 300)?;
    let name = hostile.replace('\u{1b}', "?");
    ensure!(
        phone["name"] == name && phone["mac"] == PHONE_MAC,
        "{phone}"
    );
    ensure!(list(&phone["addresses"]).len() == 3, "{phone}");
    ensure!(home.expect_frames(LAPTOP, 100)?["name"] == "Zoë's laptop");

    let (site, run) = (Site::start(&home)?, |line: &str| home.router.run(line));
    for (text, wanted) in [
        (run("aqmctl history")?, &*name),
        (
            run(&format!("aqmctl top -c 1 --config {FILE}"))?,
            &*format!("name {name:?}"),
        ),
        (
            run(&format!("aqmctl why --config {FILE} fd00::111"))?,
            &*format!("({name:?})"),
        ),
        (
            run("aqmctl history --csv")?,
            "host,\"'=1,\"\"<b>\\');--?[2J\",",
        ),
        (
            site.get("metrics", "hosts")?,
            r#"aqm_host_info{host="fd00::11",name="=1,\"<b>\\');--?[2J"} 1"#,
        ),
        (site.get("view", "")?, r"=1,&quot;&lt;b&gt;\\');--?[2J"),
    ] {
        ensure!(
            text.contains(wanted) && !text.contains('\u{1b}'),
            "{wanted} is not in\n{text}"
        );
    }
    let metrics = site.get("metrics", "")?;
    ensure!(
        metrics.contains("aqm_shaped{") && !metrics.contains("aqm_host"),
        "{metrics}"
    );
    Ok(())
}

fn the_page_says_how_the_link_is() -> Result<()> {
    let home = Household::new()?;
    let site = Site::start(&home)?;
    site.await_verdict(&["no data yet", "not running"])?;
    let shaping = "upload = { min = '1mbit', max = '20mbit' }\nreflectors = ['192.0.2.1']";
    fs::write(
        FILE,
        format!("version = 2\n[[interface]]\nname = 'wan'\n{shaping}"),
    )?;
    let follower = home.follow()?;
    home.exchange(LAPTOP, 1000)?;
    site.await_verdict(&[
        "The link is well.",
        &format!("{LAPTOP}</bdi> is the busiest"),
    ])?;

    home.router.run("nft add table ip deaf ; add chain ip deaf in { type filter hook input priority 0 ; policy drop ; } ; add rule ip deaf in iifname lo accept")?;
    site.await_verdict(&["may be down"])?;
    ensure!(event_kinds(&home.history("")?).contains(&"reflector"));
    home.router.run("nft delete table ip deaf")?;
    home.router
        .run("tc qdisc replace dev wan root handle 1: pfifo")?;
    site.await_verdict(&["uploads are not shaped"])?;
    follower.stop()?;
    site.await_verdict(&["The daemon has stopped."])
}
