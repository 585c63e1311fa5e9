// SPDX-License-Identifier: GPL-2.0

//! The man pages, in roff.

use super::prose::{
    has_range, is_shown, json_unit, CLASSES, CLASS_WORDS, FILTERS, FRAMING, MULTIQUEUE, PRESETS,
    RULES, TREE, VALUES,
};
use crate::gateway::CONFIGURATION;
use crate::kinds;
use aqm_core::uapi::attribute::is_own;
use aqm_core::uapi::class;
use aqm_core::uapi::kind::Kind;
use aqm_core::uapi::option::Opt;
use aqm_core::uapi::tree;
use aqm_tc::{defaults, json_key, link_types, presets, range, syntax};
use clap::{Arg, Command};

const EXAMPLE_CONFIGURATION: &str = include_str!("../../aqmctl.toml");

struct Page(String);

impl Page {
    fn new(name: &str, summary: &str) -> Self {
        let (title, version) = (name.to_uppercase(), env!("CARGO_PKG_VERSION"));
        let mut page = Self(format!(
            ".TH {title} 8 \"\" \"rust-aqm {version}\" Linux\n.nh\n.ad l\n"
        ));
        page.section("NAME");
        page.text(&format!("{name} - {summary}"));
        page
    }

    fn text(&mut self, text: &str) {
        for line in text.lines() {
            let line = line.replace('\\', "\\e").replace('-', "\\-");
            let guard = if line.starts_with(['.', '\'']) {
                "\\&"
            } else {
                ""
            };
            self.0 += &format!("{guard}{line}\n");
        }
    }

    fn section(&mut self, title: &str) {
        self.0 += &format!(".SH {title}\n");
    }

    fn paragraphs(&mut self, text: &str) {
        for paragraph in text.split("\n\n") {
            self.0 += ".PP\n";
            self.text(paragraph);
        }
    }

    fn item(&mut self, term: &str, text: &str) {
        self.0 += ".TP\n.B\n";
        self.text(term);
        self.text(text);
    }

    fn example(&mut self, purpose: &str, code: &str) {
        self.paragraphs(purpose);
        self.0 += ".PP\n.RS 4\n.EX\n";
        self.text(code);
        self.0 += ".EE\n.RE\n";
    }

    fn option(&mut self, opt: &Opt) {
        let mut text = format!("{}\nDefault: {}.", opt.help, defaults(opt));
        if has_range(opt.unit) {
            text += &format!("\nRange: {}.", range(opt));
        }
        text += &format!("\nIn JSON: {} ({}).", json_key(opt), json_unit(opt.unit));
        self.item(&syntax(opt), &text);
    }

    fn argument(&mut self, arg: &Arg) {
        let choices: Vec<_> = arg.get_possible_values();
        let choices: Vec<_> = choices.iter().map(|choice| choice.get_name()).collect();
        let mut text = arg
            .get_help()
            .map(|help| format!("{help}."))
            .unwrap_or_default();
        if arg.get_action().takes_values() {
            if !choices.is_empty() {
                text += &format!("\nOne of: {}.", choices.join(", "));
            }
            for default in arg.get_default_values() {
                text += &format!("\nDefault: {}.", default.to_string_lossy());
            }
        }
        let short = arg.get_short().map(|letter| format!("-{letter}, "));
        self.item(&format!("{}{arg}", short.unwrap_or_default()), &text);
    }
}

pub fn kind(kind: &Kind) -> String {
    let name = kind.name;
    let mut page = Page::new(&format!("tc-{name}"), kind.summary);
    page.section("SYNOPSIS");
    page.paragraphs(&format!(
        "tc qdisc add|replace|change dev DEVICE root|parent ID {name} [OPTION]...\n\n\
         aqmctl add|replace|change dev DEVICE root|parent ID {name} [OPTION]..."
    ));
    page.section("DESCRIPTION");
    page.paragraphs(kind.description);
    page.paragraphs(RULES);
    for (title, own) in [
        ("OPTIONS OF EVERY KIND", false),
        ("OPTIONS OF THIS KIND", true),
    ] {
        page.section(title);
        let chosen = |opt: &&Opt| own == is_own(opt.attr);
        kind.options()
            .filter(chosen)
            .for_each(|opt| page.option(opt));
    }
    page.section("VALUES");
    for (value, forms, rules) in VALUES {
        page.item(value, &format!("{rules}\nExamples: {forms}"));
    }
    page.section("LINK TYPES");
    page.paragraphs(FRAMING);
    link_types().for_each(|(word, meaning)| page.item(word, &meaning));
    page.section("PRESETS");
    page.paragraphs(PRESETS);
    presets().for_each(|(word, meaning)| page.item(word, &meaning));
    page.section("CLASSES");
    if !kind.classes.is_empty() {
        page.paragraphs("This kind has classes of its own:");
        (1..)
            .zip(kind.classes)
            .for_each(|(minor, class)| page.item(&format!(":{minor}"), class));
    }
    page.paragraphs(CLASSES);
    class::STATS
        .iter()
        .filter(|stat| is_shown(stat))
        .for_each(|stat| page.item(stat.key, stat.help));
    page.section("FILTERS");
    page.paragraphs(FILTERS);
    page.section("MULTIQUEUE DEVICES");
    page.paragraphs(&MULTIQUEUE.replace("KIND", name));
    page.section("TREES OF CLASSES");
    page.paragraphs(&TREE.replace("KIND", name));
    page.paragraphs("The qdisc has one more option:");
    page.option(&tree::MATCH.erase());
    page.paragraphs("A class has these:");
    tree::OPTIONS.iter().for_each(|opt| page.option(opt));
    CLASS_WORDS
        .iter()
        .for_each(|(word, help)| page.item(word, help));
    page.paragraphs("Its statistics are those of a host, and these:");
    [tree::STATE, tree::CLASSES]
        .iter()
        .for_each(|stat| page.item(stat.key, stat.help));
    page.section("STATISTICS");
    for stat in kind.stats() {
        let unit = if stat.counter {
            "counter"
        } else {
            json_unit(stat.unit)
        };
        page.item(stat.key, &format!("{}\nIn JSON: {unit}.", stat.help));
    }
    page.section("EXAMPLES");
    page.example(
        "Shape a cable uplink, fairly between the hosts behind it:",
        &format!("tc qdisc replace dev eth0 root {name} bandwidth 19mbit docsis gateway"),
    );
    page.example(
        "Change the rate alone, and look at the result:",
        &format!(
            "tc qdisc change dev eth0 root {name} bandwidth 18mbit\ntc -s qdisc show dev eth0"
        ),
    );
    page.example(
        "Run the published law under a class of htb:",
        &format!("tc qdisc add dev eth0 parent 1:10 {name} paper capacity 10mbit"),
    );
    if !kind.reference.is_empty() {
        page.section("REFERENCE");
        page.text(kind.reference);
    }
    page.section("SEE ALSO");
    page.text(&format!(
        "aqmctl(8), tc(8), tc-cake(8), tc-pie(8){}",
        pages_but(name)
    ));
    page.0
}

fn pages_but(name: &str) -> String {
    let others = kinds::all().filter(|kind| kind.name != name);
    others.fold(String::new(), |list, kind| {
        list + ", tc-" + kind.name + "(8)"
    })
}

pub fn aqmctl(mut command: Command) -> String {
    command.build();
    let mut page = Page::new(
        "aqmctl",
        "set up and watch the queueing disciplines of rust-aqm",
    );
    page.section("SYNOPSIS");
    page.text("aqmctl [-s] [-d] [-j] COMMAND [ARGUMENT]...");
    page.section("DESCRIPTION");
    page.paragraphs(
        "aqmctl takes the arguments of tc qdisc and prints the same text and JSON, without needing tc \
         or its plugin. It also shapes a gateway in both directions from one file, and shows what \
         the qdiscs are doing. Changes need CAP_NET_ADMIN, and so does seeing the hosts' addresses.",
    );
    kinds::all().for_each(|kind| page.item(kind.name, kind.summary));
    page.section("OPTIONS");
    command.get_arguments().for_each(|arg| page.argument(arg));
    page.section("COMMANDS");
    let listed = |c: &&Command| !c.is_hide_set() && c.get_name() != "help";
    for subcommand in command.get_subcommands().filter(listed) {
        page.0 += &format!(".SS {}\n", subcommand.get_name());
        let about = subcommand.get_long_about().or(subcommand.get_about());
        page.paragraphs(about.map(ToString::to_string).unwrap_or_default().as_str());
        let own = |arg: &&Arg| !arg.is_global_set() && arg.get_id() != "help";
        subcommand
            .get_arguments()
            .filter(own)
            .for_each(|arg| page.argument(arg));
    }
    page.section("CONFIGURATION");
    page.example(
        &format!("apply reads {CONFIGURATION}:"),
        EXAMPLE_CONFIGURATION,
    );
    page.paragraphs(
        "apply changes only what differs, keeps the queue unless the kind changes, and undoes its \
         steps if one fails. It leaves other qdiscs and filters alone. If the module is \
         missing, it uses cake at the same rates and says so. aqmctl.service runs apply --follow, \
         which repairs what has gone, and moves a rate that has a range by probing the reflectors \
         with ICMP.",
    );
    page.section("EXIT STATUS");
    page.item("0", "Success, which includes the fallback to cake.");
    page.item(
        "1",
        "The kernel or the system refused, or status has found a fault.",
    );
    page.item(
        "2",
        "The arguments or the configuration are wrong. Nothing was changed.",
    );
    page.section("EXAMPLES");
    page.example(
        "Shape an uplink and watch it:",
        "aqmctl replace dev eth0 root raqm bandwidth 19mbit\naqmctl watch dev eth0",
    );
    page.example(
        "Record a minute, at 100 samples a second:",
        "aqmctl record --interval 10ms --duration 60s --output run.csv dev eth0",
    );
    page.section("SEE ALSO");
    page.text(&format!("tc(8){}", pages_but("")));
    page.0
}
