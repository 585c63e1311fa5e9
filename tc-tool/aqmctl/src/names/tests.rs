// SPDX-License-Identifier: GPL-2.0

use super::*;
use proptest::prelude::*;

const NOW: u64 = 1_800_000_000;

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn names(neighbours: &[(&str, &str)], given: &[(&str, &str)], leases: &str, hosts: &str) -> Names {
    let host = |text| Identity::parse(text).unwrap();
    let given = Given {
        names: (given.iter().map(|&(key, name)| (host(key), name.into()))).collect(),
        ..Given::default()
    };
    let seen = neighbours.iter().map(|&(ip, mac)| (address(ip), host(mac)));
    let leases = leases::current(leases::parse(leases).into_iter(), NOW);
    let mut names = Names::default();
    names.learn(seen, &given, &leases, hosts);
    names
}

fn name_of<'a>(names: &'a Names, text: &str) -> Option<&'a str> {
    names.of(address(text))
}

#[test]
fn each_server_s_lease_names_all_of_a_device_s_addresses() {
    let neighbours = [
        ("10.0.0.5", "02:00:00:00:00:05"),
        ("2001:db8::5", "02:00:00:00:00:05"),
    ];
    for leases in [
        "1800000900 02:00:00:00:00:05 10.0.0.5 phone 01:02:00:00:00:00:05\n",
        "0 02:00:00:00:00:05 10.0.0.5 phone *\n",
        "duid 00:01:00:01\n1800000900 83886085 2001:db8::5 phone 00:01:00:01:2a\n",
        "10.0.0.5\tphone\n# br-lan 020000000005 ipv4 phone 1800000900 5 32 10.0.0.5/32\n",
        "# br-lan 000100012a 5 phone -1 5 128 fd00::5/128 2001:db8::5/128 \n",
        "address,hwaddr,client_id,valid_lifetime,expire,subnet_id,fqdn_fwd,fqdn_rev,hostname,state\n\
         10.0.0.5,02:00:00:00:00:05,,900,1800000100,1,0,0,old,0\n\
         10.0.0.5,02:00:00:00:00:05,,900,1800000900,1,0,0,phone.,0\n",
        "address,duid,valid_lifetime,expire,subnet_id,hostname,hwaddr,state\n\
         2001:db8::5,00:01,900,1800000900,1,phone,,0\n",
        r#"{"Leases":[{"ClientId":[1],"Address":[10,0,0,5],"Hostname":"phone","ExpirationRealtimeUSec":1800000900000000}]}"#,
    ] {
        let names = names(&neighbours, &[], leases, "");
        for (address, _) in neighbours {
            assert_eq!(name_of(&names, address), Some("phone"), "{leases}");
        }
    }
}

#[test]
fn a_lease_that_has_ended_or_is_another_s_names_nobody() {
    for leases in [
        "1700000000 02:00:00:00:00:05 10.0.0.5 phone *\n",
        "1800000900 02:00:00:00:00:06 10.0.0.5 phone *\n",
        "1800000900 02:00:00:00:00:05 10.0.0.5 * *\n",
        "# br-lan 020000000005 ipv4 phone 0 5 32 10.0.0.5/32\n",
        "address,hwaddr,valid_lifetime,expire,hostname,state\n\
         10.0.0.5,02:00:00:00:00:05,900,1800000900,phone,0\n\
         10.0.0.5,02:00:00:00:00:05,0,1800000900,phone,0\n",
    ] {
        let names = names(&[("10.0.0.5", "02:00:00:00:00:05")], &[], leases, "");
        assert_eq!(name_of(&names, "10.0.0.5"), None, "{leases}");
    }
}

#[test]
fn the_configuration_comes_before_leases_and_those_before_the_hosts_file() {
    let leases = "0 02:00:00:00:00:01 10.0.0.1 leased *\n0 02:00:00:00:00:02 10.0.0.2 leased *";
    let hosts = "10.0.0.1 listed\n10.0.0.2 listed\n10.0.0.3 listed alias # printer\n#10.0.0.4 gone";
    let names = names(&[], &[("02-00-00-00-00-01", "given")], leases, hosts);
    let found = ["10.0.0.1", "10.0.0.2", "10.0.0.3", "10.0.0.4"].map(|it| name_of(&names, it));
    assert_eq!(found, [Some("given"), Some("leased"), Some("listed"), None]);
}

#[test]
fn a_name_cannot_steer_a_terminal() {
    let leases = "0 02:00:00:00:00:05 10.0.0.5 \u{1b}]0;x\u{7}\u{9b}2J\u{202e}é *";
    let names = names(&[], &[], leases, "");
    assert_eq!(name_of(&names, "10.0.0.5"), Some("?]0;x??2J?é"));
    assert_eq!(printable("ééé", 5), "éé");
}

proptest! {
    #[test]
    fn any_lease_file_gives_short_names_on_one_line(
        start in prop::sample::select(vec![
            "", "{", "0 02:00:00:00:00:05 10.0.0.5 ", "# lan 02 ipv4 ",
            "address,valid_lifetime,expire,hostname\n10.0.0.5,1,1900000000,",
        ]),
        rest in "(?s).{0,200}",
    ) {
        for name in names(&[], &[], &format!("{start}{rest}"), &rest).names.values() {
            prop_assert!(name.len() <= MAX_NAME_BYTES && !name.contains(char::is_control));
        }
    }
}
