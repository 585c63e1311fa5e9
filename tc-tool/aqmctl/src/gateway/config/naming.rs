// SPDX-License-Identifier: GPL-2.0

//! The keys `leases` and `[names]`.

use super::invalid::Invalid;
use super::schema::{File, TextOr};
use crate::names::{Given, Identity};
use std::path::PathBuf;

pub fn given(file: &File) -> Result<Given, Invalid> {
    let mut given = Given::default();
    for (key, name) in &file.names {
        // TOML takes the dots of a bare address for tables.
        let (host, TextOr::Text(name)) = (key.get_ref(), name) else {
            let message = "put the address in quotes, as in: \"192.168.1.20\" = \"laptop\"";
            return Err(Invalid::at(key, message));
        };
        let Some(identity) = Identity::parse(host.trim()) else {
            return Err(Invalid::at(
                key,
                format!(
                "{host:?} is neither an IP address nor a MAC address. Under [names], write lines \
                 such as: \"192.168.1.20\" = \"laptop\""
            ),
            ));
        };
        if (given.names.insert(identity, name.clone())).is_some() {
            return Err(Invalid::at(key, format!("{identity} is named twice.")));
        }
    }
    for path in &file.leases {
        if !path.get_ref().starts_with('/') {
            let message = "leases takes whole paths, as in: leases = [\"/srv/dhcp.leases\"]";
            return Err(Invalid::at(path, message));
        }
        given.leases.push(PathBuf::from(path.get_ref()));
    }
    for class in file.interface.iter().flat_map(|it| &it.get_ref().class) {
        let class = class.get_ref();
        let only = class
            .hosts
            .as_ref()
            .and_then(|hosts| match hosts.get_ref() {
                TextOr::Text(host) => Some(host),
                TextOr::Other(hosts) => hosts
                    .first()
                    .filter(|_| hosts.len() == 1)
                    .map(|it| it.get_ref()),
            });
        let only = only.and_then(|host| Identity::parse(host.trim()));
        (given.classes).extend(only.zip(class.name.as_ref().map(|it| it.get_ref().clone())));
    }
    Ok(given)
}

#[cfg(test)]
mod tests {
    use crate::gateway::config::read;

    const SECTIONS: &str = "[[interface]]\nname = 'a'\nupload = '9mbit'\n\
                            [[interface]]\nname = 'b'\nupload = '9mbit'";

    #[test]
    fn history_is_turned_off_for_all_interfaces_or_for_one() {
        for (top, end, expected) in [
            ("", "", [true, true]),
            ("history = false", "", [false, false]),
            ("", "history = false", [true, false]),
        ] {
            let interfaces = read(format!("{top}\n{SECTIONS}\n{end}").as_bytes()).unwrap();
            assert_eq!(
                Vec::from_iter(interfaces.iter().map(|it| it.history)),
                expected
            );
        }
    }

    #[test]
    fn a_wrong_name_gets_its_line_and_the_remedy() {
        for (lines, fault) in [
            (
                "[names]\nphone = '10.0.0.1'",
                "line 2: \"phone\" is neither",
            ),
            (
                "[names]\n10.0.0.1 = 'phone'",
                "line 2: put the address in quotes",
            ),
            ("[names]\n'10.0.0.1' = 1", "line 2: "),
            (
                "[names]\n'fd00::1' = 'a'\n'fd00:0::1' = 'b'",
                "fd00::1 is named twice",
            ),
            ("leases = ['leases']", "line 1: leases takes whole paths"),
        ] {
            let error = read(format!("{lines}\n{SECTIONS}").as_bytes()).unwrap_err();
            assert!(error.0.contains(fault), "{lines}: {error}");
        }
    }
}
