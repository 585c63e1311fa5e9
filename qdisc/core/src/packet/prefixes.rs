// SPDX-License-Identifier: GPL-2.0

//! Longest-prefix matching in a sorted table.
//!
//! The last prefix that starts at or before an address either contains it, or lies inside every
//! prefix that does. So a binary search and a walk outwards find the longest match, whatever the
//! addresses are.

use crate::uapi::tree::Prefix;

const NONE: u32 = u32::MAX;

/// A prefix and its class.
#[derive(Clone, Copy, Default)]
pub(crate) struct Route {
    pub(crate) prefix: Prefix,
    pub(crate) class: u32,
    /// The index of the next wider prefix around this one.
    enclosing: u32,
}

impl Route {
    pub(crate) fn new(prefix: Prefix, class: u32) -> Self {
        Self {
            prefix,
            class,
            enclosing: NONE,
        }
    }
}

/// How many items come first by `is_before`. `core`'s has a check for overflow that can panic.
#[inline]
pub(crate) fn partition_point<T>(items: &[T], is_before: impl Fn(&T) -> bool) -> usize {
    let (mut low, mut high) = (0, items.len());
    while low < high {
        let middle = low.wrapping_add(high) >> 1;
        match items.get(middle).is_some_and(&is_before) {
            true => low = middle.wrapping_add(1),
            false => high = middle,
        }
    }
    low
}

/// Makes sorted routes ready for [`longest`], or gives the classes of two that are the same.
pub(crate) fn link(routes: &mut [Route]) -> Result<(), [u32; 2]> {
    for index in 0..routes.len() {
        let Some((before, [route, ..])) = routes.split_at_mut_checked(index) else {
            break;
        };
        if let Some(twin) = before.last().filter(|last| last.prefix == route.prefix) {
            return Err([twin.class, route.class]);
        }
        let (mut wider, address) = ((index as u32).wrapping_sub(1), route.prefix.address());
        // `::/0` stays around IPv4's prefixes here, as IPv6's that follow them must find it.
        while let Some(other) = before.get(wider as usize) {
            if other.prefix.spans(address) {
                break;
            }
            wider = other.enclosing;
        }
        route.enclosing = wider;
    }
    Ok(())
}

/// The route with the longest prefix that contains `address`.
pub(crate) fn longest(routes: &[Route], address: u128) -> Option<&Route> {
    let after = partition_point(routes, |route| route.prefix.address() <= address);
    let mut route = routes.get(after.wrapping_sub(1))?;
    while !route.prefix.contains(address) {
        route = routes.get(route.enclosing as usize)?;
    }
    Some(route)
}
