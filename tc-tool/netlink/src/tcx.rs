// SPDX-License-Identifier: GPL-2.0

//! The tcx programs on a device. Netlink does not list them, so this asks `bpf(2)`.

#![allow(unsafe_code)]

const BPF_PROG_QUERY: libc::c_int = 16;
const BPF_TCX_INGRESS: u32 = 46;
const BPF_TCX_EGRESS: u32 = 47;
/// The most programs that one hook takes.
const BPF_MPROG_MAX: usize = 64;

/// The member `query` of `union bpf_attr`.
#[repr(C)]
#[derive(Default)]
struct Query {
    device: u32,
    attach_type: u32,
    flags: [u32; 2],
    ids: u64,
    count: u32,
    padding: u32,
    /// Three further arrays, which are not asked for.
    others: [u64; 3],
    revision: u64,
}

/// The ids of the programs on a device's ingress or egress. Without tcx, or without
/// `CAP_NET_ADMIN`, there are none.
pub fn tcx_programs(device: u32, hook: crate::Hook) -> Vec<u32> {
    let mut ids = vec![0; BPF_MPROG_MAX];
    let mut query = Query {
        device,
        attach_type: match hook {
            crate::Hook::Ingress => BPF_TCX_INGRESS,
            crate::Hook::Egress => BPF_TCX_EGRESS,
        },
        ids: ids.as_mut_ptr() as u64,
        count: BPF_MPROG_MAX as u32,
        ..Query::default()
    };
    let (pointer, size) = (&raw mut query, size_of::<Query>());
    // SAFETY: the kernel writes only to `query`, whose size it is given, and to at most `count`
    // elements of `ids`. Both outlive the call, and any bytes are valid in either.
    let status = unsafe { libc::syscall(libc::SYS_bpf, BPF_PROG_QUERY, pointer, size) };
    ids.truncate(if status == 0 { query.count as usize } else { 0 });
    ids
}
