// SPDX-License-Identifier: GPL-2.0

use super::{Cache, Hierarchy};
use crate::gateway::config;
use crate::shaping::Way;
use aqm_netlink::{Mac, Neighbour};
use aqm_tc::tree::{show_prefix, Class};
use std::fs;
use std::sync::Arc;

const INTERFACE: &str =
    "version = 2\n[[interface]]\nname = 'wan'\nupload = '1gbit'\ndownload = '1gbit'\n";
const FILES: &str = "subscribers = 'devices.csv'\nnetwork = 'network.json'\n";

const HEADER: &str = "Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,MAC,IPv4,IPv6,\
                      Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps,Comment\n";
const ROWS: &str = "\
7,\"Mill Lane, 3\",1,Roof,North,,\"100.64.0.1, 100.64.0.2\",2001:db8:7::/56,0.5,1,155,20,
7,\"Mill Lane, 3\",2,Barn,North,,100.64.0.8/30,,0.5,1,155,20,
8,,3,Shop,Hill,,100.64.0.3,,1,1,2.5,2
";
const NETWORK: &str = r#"{
  "Hill": {
    "downloadBandwidthMbps": 500, "uploadBandwidthMbps": 400, "uploadBandwidthMbpsMin": 10,
    "type": "site",
    "children": {
      "Masts": { "virtual": true, "downloadBandwidthMbps": 1, "uploadBandwidthMbps": 1, "children": {
        "North": { "id": "n1", "downloadBandwidthMbps": 90.5, "uploadBandwidthMbps": "30" }
      } }
    }
  }
}"#;

/// The hierarchy of the configuration's further `lines` beside these files, or the error.
fn load(lines: &str, subscribers: &[u8], network: &str) -> Result<Arc<Hierarchy>, String> {
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name);
    fs::write(path("a.toml"), format!("{INTERFACE}{lines}")).unwrap();
    fs::write(path("devices.csv"), subscribers).unwrap();
    fs::write(path("network.json"), network).unwrap();
    match config::load(&path("a.toml")) {
        Ok(interfaces) => Ok(interfaces[0].classes.clone()),
        Err(error) => {
            assert!(error.is::<crate::UsageError>());
            Err(format!("{error:#}").replace(&path("").display().to_string(), ""))
        }
    }
}

fn provider(subscribers: &str) -> Result<Arc<Hierarchy>, String> {
    load(FILES, subscribers.as_bytes(), NETWORK)
}

fn home(classes: &[&str]) -> Result<Arc<Hierarchy>, String> {
    let section = |keys: &&str| format!("[[interface.class]]\n{}\n", keys.replace("; ", "\n"));
    load(&String::from_iter(classes.iter().map(section)), b"", "")
}

/// A line for each class: its name, its parent's, min and max in Mbit/s, weight and prefixes.
fn shown(hierarchy: &Hierarchy, way: Way, neighbours: &[Neighbour]) -> Vec<String> {
    let classes = hierarchy.tree(way, neighbours).classes;
    let line = |class: &Class| {
        let parent = classes.iter().find(|it| it.id == class.parent);
        let [min, max] = [class.min, class.max].map(|rate| rate as f64 / 125e3);
        format!(
            "{} < {} {min} {max} {} [{}]",
            class.name,
            parent.map_or("top", |it| &it.name),
            class.weight as f64 / 1e12,
            Vec::from_iter(class.prefixes.iter().map(show_prefix)).join(" ")
        )
    };
    let mut lines = Vec::from_iter(classes.iter().map(line));
    lines.sort();
    lines
}

/// Each mistake must be listed, in this order and alone, as its file, its line and a part of its text.
#[track_caller]
fn assert_mistakes(outcome: Result<Arc<Hierarchy>, String>, expected: &[(&str, usize, &str)]) {
    let text = outcome.unwrap_err();
    let lines = Vec::from_iter(text.lines().skip(usize::from(expected.len() > 1)));
    let is_listed = |(line, (file, number, part)): (&&str, &(&str, usize, &str))| {
        line.starts_with(&format!("{file}: line {number}: ")) && line.contains(part)
    };
    assert!(
        lines.len() == expected.len() && lines.iter().zip(expected).all(is_listed),
        "{text}"
    );
}

#[test]
fn a_providers_files_give_a_tree_for_each_direction() {
    let hierarchy = provider(&format!("{HEADER}{ROWS}")).unwrap();
    assert_eq!(
        shown(&hierarchy, Way::Download, &[]),
        [
            "8 < Hill 1 2.5 2.5 [100.64.0.3]",
            "Hill < top 0 500 0 []",
            "Masts < Hill 0 0 0 []",
            "Mill Lane, 3 < North 0.5 155 155 [100.64.0.1 100.64.0.2 100.64.0.8/30 2001:db8:7::/56]",
            "North < Masts 0 90.5 0 []",
        ]
    );
    let upload = shown(&hierarchy, Way::Upload, &[]);
    assert_eq!(
        upload[..2],
        ["8 < Hill 1 2 2 [100.64.0.3]", "Hill < top 10 400 0 []"]
    );
}

#[test]
fn a_csv_as_a_spreadsheet_saves_it_reads_like_a_clean_one() {
    let clean = format!("{HEADER}{ROWS}");
    let separated = |by: &str| clean.replace(", ", "|").replace(',', by).replace('|', ", ");
    let with_ids = HEADER.replace("Parent Node,", "Parent Node,Parent Node ID,Anchor Node ID,");
    let texts = [
        format!("\u{feff}{}", clean.replace('\n', "\r\n")),
        clean.replace('\n', "\r"),
        separated("\t"),
        format!(
            "sep=;\n{}",
            separated(";")
                .replace("0.5;", "0,5;")
                .replace("2.5;", "2,5;")
        ),
        format!(
            "Our customers,,\n\n# A \"note\n{HEADER},,,,\n\"# a, note\",,\n#,\"x\n{ROWS},,,\n\n"
        ),
        format!(
            "{}{ROWS}",
            HEADER.to_uppercase().replace(" MBPS", "").replace(' ', "_")
        ),
        format!("#{clean}"),
        format!("{clean}Total,,,,,,,,2,3,312.5,42\n"),
        clean.replace("Barn,North", "Barn,NORTH"),
        format!("{with_ids}{ROWS}"),
        format!("{with_ids}{}", ROWS.replace('\n', ",,\n")),
        format!(
            "{with_ids}{}",
            ROWS.replace("North,", "Old name,n1,gone,")
                .replace("Hill,", "hill ,,,")
        ),
        clean.replace(
            "Barn,North,,100.64.0.8/30,,0.5,1,155,20,",
            "Barn,,,100.64.0.8/30",
        ),
        clean
            .replace("Shop", "\"Shop\nin the yard\"")
            .trim_end()
            .to_owned(),
    ];
    let utf16 = format!("\u{feff}{clean}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let expected = provider(&clean).unwrap().tree(Way::Download, &[]);
    for bytes in texts.map(String::into_bytes).into_iter().chain([utf16]) {
        let tree = load(FILES, &bytes, NETWORK).map(|it| it.tree(Way::Download, &[]));
        assert_eq!(
            tree,
            Ok(expected.clone()),
            "{}",
            String::from_utf8_lossy(&bytes)
        );
    }
}

#[test]
fn every_mistake_of_a_provider_is_listed_by_its_line() {
    let rows = "\n# a comment\n\
                9,Twin,4,,North,,100.64.0.2,,1,1,5,5\n\
                10,Lost,5,,South,,100.64.0.20,,1,1,5,5\n\
                11,Greedy,6,,North,,100.64.0.21,,9,1,5,5\n\
                12,,7,,North,,100.64.0.300,,1,1,\"1,000\",fast\n\
                13,,8,,North,,100.64.0.22,,1,1,0\n\
                7,,9,,Hill,,100.64.0.23,,0.5,1,100,20\n\
                ,Nobody,10,,,,100.64.0.24,,1,1,5,5\n\
                1.2E+11,,11,,,,100.64.0.25,,1,1,5,5\n\
                14,\"Open,12,,,,100.64.0.26,,1,1,5,5\n\
                15,Eaten,13,,,,100.64.0.27,,1,1,5,5\n";
    let network = NETWORK.replace("\"uploadBandwidthMbps\": 400", "\"uploadMbps\": 400");
    let csv = "devices.csv";
    assert_mistakes(
        load(FILES, format!("{HEADER}{ROWS}{rows}").as_bytes(), &network),
        &[
            ("network.json", 2, "\"Hill\" has no uploadBandwidthMbps"),
            (
                csv,
                7,
                "100.64.0.2 of \"Twin\" also belongs to \"Mill Lane, 3\", in line 2",
            ),
            (csv, 8, "the parent \"South\" of \"Lost\" does not exist"),
            (csv, 9, "download minimum, 9Mbit, above its maximum, 5Mbit"),
            (csv, 10, "Upload Max Mbps is \"fast\""),
            (csv, 10, "\"1,000\" may stand for thousands"),
            (csv, 10, "\"100.64.0.300\" is not an address"),
            (csv, 11, "Download Max Mbps is 0, and must be from 0.008"),
            (csv, 11, "has no Upload Max Mbps"),
            (
                csv,
                12,
                "Download Max Mbps \"100\" here, and 155Mbit in line 2",
            ),
            (csv, 12, "Parent Node \"Hill\" here"),
            (csv, 13, "no Circuit ID"),
            (csv, 14, "rounded the Circuit ID"),
            (csv, 15, "quotation mark is not closed"),
        ],
    );
}

#[test]
fn a_file_that_is_not_whole_is_no_list_of_fewer_subscribers() {
    let clean = format!("{HEADER}{ROWS}");
    assert_mistakes(provider(""), &[("devices.csv", 1, "lacks these columns")]);
    let misspelt = clean.replace("Upload Max", "Up Max");
    assert_mistakes(
        provider(&misspelt),
        &[("devices.csv", 1, "columns: Upload Max Mbps.")],
    );
    let cut = load(FILES, clean.as_bytes(), &NETWORK[..60]);
    assert_mistakes(cut, &[("network.json", 3, "not a network in JSON")]);
    let absent = load("subscribers = 'other.csv'", b"", "").unwrap_err();
    assert!(absent.starts_with("cannot read other.csv"), "{absent}");
}

#[test]
fn without_nodes_all_subscribers_are_at_the_top() {
    for lines in [FILES, "subscribers = 'devices.csv'"] {
        let hierarchy = load(lines, format!("{HEADER}{ROWS}").as_bytes(), "{}").unwrap();
        let classes = shown(&hierarchy, Way::Upload, &[]);
        assert!(classes.len() == 2 && classes.iter().all(|it| it.contains("< top")));
    }
}

#[test]
fn the_limits_on_levels_and_classes_hold() {
    let nested = |levels: usize| {
        let open = |level| format!("{{\"n{level}\": {{\"virtual\": true, \"children\":\n");
        String::from_iter((1..=levels).map(open)) + "{}" + &"}}".repeat(levels)
    };
    let below = |levels| format!("{HEADER}1,,,,n{levels},,100.64.0.1,,1,1,5,5\n");
    let deep = |levels, parent| load(FILES, below(parent).as_bytes(), &nested(levels));
    assert!(deep(32, 31).is_ok());
    assert_mistakes(deep(32, 32), &[("devices.csv", 2, "at most 32 levels")]);
    assert_mistakes(deep(5000, 1), &[("network.json", 33, "on 32 levels")]);

    let rows = String::from_iter((0..260_000).map(|n| format!("{n},,,,,,,,,,5,5\n")));
    let many = load(FILES, format!("{HEADER}{rows}").as_bytes(), "{}");
    assert_mistakes(many, &[("devices.csv", 250_002, "at most 250000 classes")]);
}

#[test]
fn a_class_keeps_its_id_through_edits_and_no_two_share_one() {
    let ids = |count: u32| {
        let classes = Vec::from_iter((0..count).map(|n| format!("name = 'c{n}'")));
        let hierarchy = home(&Vec::from_iter(classes.iter().map(String::as_str))).unwrap();
        hierarchy.tree(Way::Upload, &[]).classes
    };
    let (few, many) = (ids(3), ids(2000));
    assert!(few.iter().all(|class| many.contains(class)));
    assert!(many.len() == 2000 && many.windows(2).all(|pair| pair[0].id < pair[1].id));
    assert!(many[0].id != 0 && many[1999].id < 0xffff);
}

#[test]
fn subscribers_of_one_name_are_told_apart() {
    let rows = "1,Smith,,,,,10.0.0.1,,1,1,5,5\n2,Smith,,,,,10.0.0.2,,1,1,5,5\n";
    let classes = shown(
        &provider(&format!("{HEADER}{rows}")).unwrap(),
        Way::Upload,
        &[],
    );
    assert_eq!(
        classes[3..],
        [
            "Smith (1) < top 1 5 5 [10.0.0.1]",
            "Smith (2) < top 1 5 5 [10.0.0.2]"
        ]
    );
}

#[test]
fn a_home_class_has_its_addresses_and_those_of_its_mac_addresses() {
    let hierarchy = home(&[
        "name = 'work'; hosts = ['192.168.1.20', '02-00-00-00-00-0A']; download = { min = '10mbit' }; upload.min = '3 Mbit/s'",
        "name = 'kids'; parent = 'Guests'; weight = 0.5; hosts = '192.168.9.7'",
        "name = 'guests'; hosts = ['192.168.9.0/24']; download = { max = '5mbit' }",
    ])
    .unwrap();
    let neighbour = |(address, last): (&str, u8)| Neighbour {
        device: 1,
        address: address.parse().unwrap(),
        mac: Some(Mac([2, 0, 0, 0, 0, last])),
        state: 0,
        is_router: false,
    };
    let own = [
        "2001:db8::5",
        "fe80::1",
        "192.168.1.20",
        "192.168.9.7",
        "192.168.9.8",
    ];
    let all = own
        .map(|it| (it, 10))
        .into_iter()
        .chain([("192.168.1.30", 11)]);
    assert_eq!(
        shown(
            &hierarchy,
            Way::Download,
            &Vec::from_iter(all.map(neighbour))
        ),
        [
            "guests < top 0 5 0 [192.168.9.0/24]",
            "kids < guests 0 0 0.5 [192.168.9.7]",
            "work < top 10 0 0 [192.168.1.20 192.168.9.8 2001:db8::5]",
        ]
    );
    assert_eq!(
        shown(&hierarchy, Way::Upload, &[])[2],
        "work < top 3 0 0 [192.168.1.20]"
    );
}

#[test]
fn every_mistake_of_a_home_is_listed_by_its_line() {
    let file = "a.toml";
    assert_mistakes(
        home(&[
            "name = 'a'; parent = 'b'; hosts = ['10.0.0.1', '02:00:00:00:00:01']",
            "name = 'b'; parent = 'a'; hosts = ['10.0.0.1', '02:00:00:00:00:01', 'laptop']",
            "name = 'c'; parent = 'd'; upload = { min = '2mbit', max = '1mbit' }",
            "name = 'A'; weight = -1; download = '5mbit'; upload.max = '5Mbps'",
            "hosts = '10.0.0.9/24'",
        ]),
        &[
            (file, 6, "\"a\" is in a loop"),
            (file, 10, "\"b\" is in a loop"),
            (file, 13, "\"laptop\" is not an address"),
            (
                file,
                13,
                "10.0.0.1 of \"b\" also belongs to \"a\", in line 9",
            ),
            (file, 13, "02:00:00:00:00:01 of \"b\" also belongs"),
            (file, 14, "the parent \"d\" of \"c\" does not exist"),
            (file, 14, "upload minimum, 2Mbit, above its maximum"),
            (file, 18, "\"A\" is also the name of the class in line 6"),
            (file, 20, "weight"),
            (file, 21, "download = { max = \"5mbit\" } for a limit"),
            (file, 22, "bits to a provider"),
            (file, 23, "needs a name"),
            (file, 24, "write 10.0.0.0/24"),
        ],
    );
}

#[test]
fn classes_that_could_have_no_effect_are_refused() {
    let class = "[[interface.class]]\nname = 'a'\ndownload.max = '1mbit'";
    for (keys, part) in [
        (
            "upload = '1mbit'",
            "until its interface has a rate for download",
        ),
        ("download = '1mbit'\nmultiqueue = true", "runs on one core"),
        (
            "download = '1mbit'\nnetwork = 'n.json'",
            "needs its subscribers",
        ),
    ] {
        let text = format!("[[interface]]\nname = 'wan'\n{keys}\n{class}");
        let error = config::read(text.as_bytes()).unwrap_err().0;
        assert!(error.contains(part), "{error}");
    }
}

#[test]
fn a_file_that_is_being_written_is_not_taken_up() {
    let directory = tempfile::tempdir().unwrap();
    let [file, devices] = ["a.toml", "devices.csv"].map(|name| directory.path().join(name));
    fs::write(&file, format!("{INTERFACE}subscribers = 'devices.csv'")).unwrap();
    let count = |cache: &mut Cache| {
        let interfaces = config::reload(&file, cache).unwrap();
        interfaces[0].classes.tree(Way::Upload, &[]).classes.len()
    };
    let mut cache = Cache::default();
    fs::write(&devices, format!("{HEADER}{ROWS}")).unwrap();
    assert_eq!(count(&mut cache), 2);
    fs::write(&devices, HEADER).unwrap();
    assert_eq!((count(&mut cache), count(&mut Cache::default())), (2, 0));
}

proptest::proptest! {
    #[test]
    fn damaged_files_are_refused_or_give_a_tree_that_the_kernel_takes(
        edits in proptest::collection::vec((proptest::bool::ANY, 0..400usize, "[,;\"#\n{}:./0-9é]{0,2}"), 1..5),
    ) {
        let mut files = [format!("{HEADER}{ROWS}"), NETWORK.to_owned()].map(String::into_bytes);
        for (is_network, place, text) in edits {
            let file = &mut files[usize::from(is_network)];
            let place = place % file.len();
            file.splice(place..=place, text.bytes());
        }
        if let Ok(hierarchy) = load(FILES, &files[0], &String::from_utf8_lossy(&files[1])) {
            let classes = hierarchy.tree(Way::Download, &[]).classes;
            let mut prefixes = std::collections::BTreeSet::new();
            for class in classes.iter() {
                assert!(class.parent == 0 || classes.iter().any(|it| it.id == class.parent));
                assert!(class.max == 0 || class.min <= class.max);
                assert!(class.prefixes.iter().all(|prefix| prefixes.insert(prefix)));
            }
        }
    }
}
