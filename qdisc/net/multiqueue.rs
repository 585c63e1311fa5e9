// SPDX-License-Identifier: GPL-2.0

//! `<kind>_mq`: a root that gives each of the device's transmit queues an instance of the kind.
//!
//! Packets go straight to an instance, under that instance's lock. Requests go to the root, which
//! has the filters and the classes. The instances are not in the device's table of qdiscs, so
//! nothing can name them. A queue that is not in use has one too, so none is ever made or grafted later.

use super::context::{Context, Control};
use super::layout::{instances, private, state, Group, Role};
use super::netlink::{self, ExtAck};
use super::operations::Operations;
use super::qdisc::Writer;
use super::runtime::ffi::{c_int, c_uint, c_void};
use super::runtime::{boxed, from_result, table, to_result, Opaque, EINVAL, ENOMEM};
use super::{bindings, vtable};
use core::{mem, ptr};

/// The tables of a root and of its instances. Only the root's is registered.
#[repr(C)]
pub(super) struct Tables {
    root: bindings::Qdisc_ops,
    instance: bindings::Qdisc_ops,
}

/// The tables for a kind, if its `name` leaves room for `suffix`.
pub(super) fn new<T: Operations>(
    owner: *mut bindings::module,
    name: &str,
    suffix: &str,
) -> Option<Tables> {
    let (mut root, mut instance) = (vtable::new::<T>(owner, name), vtable::new::<T>(owner, name));
    let (_nul, room) = root.id.get_mut(name.len()..)?.split_last_mut()?;
    for (place, byte) in room.get_mut(..suffix.len())?.iter_mut().zip(suffix.bytes()) {
        *place = byte;
    }
    root.init = Some(init::<T>);
    root.attach = Some(attach);
    root.change_real_num_tx = Some(change_real_num_tx::<T>);
    root.dump = Some(dump::<T>);
    root.destroy = Some(destroy);
    (root.enqueue, root.dequeue, root.peek, root.reset) = (None, None, None, None);
    instance.init = Some(init_instance);
    Some(Tables { root, instance })
}

/// The root makes the state.
///
/// # Safety
///
/// The qdisc is new: nothing else can reach it.
unsafe extern "C" fn init_instance(
    sch: *mut bindings::Qdisc,
    _options: *mut bindings::nlattr,
    _extack: *mut bindings::netlink_ext_ack,
) -> c_int {
    // SAFETY: `qdisc_create_dflt()` has just allocated it, and has put it on no list.
    unsafe { vtable::prepare(sch) };
    0
}

/// # Safety
///
/// RTNL is held. The qdisc is new, and its operations are the `root` of a [`Tables`]. `options` and
/// `extack` are valid or null.
unsafe extern "C" fn init<T: Operations>(
    sch: *mut bindings::Qdisc,
    options: *mut bindings::nlattr,
    extack: *mut bindings::netlink_ext_ack,
) -> c_int {
    from_result(|| {
        // SAFETY: Both are valid or null, and outlive this call.
        let (options, mut reply) = unsafe { (netlink::payload(options), ExtAck::from_raw(extack)) };
        // A default qdisc has no handle, and would be given packets without `attach` being called.
        // SAFETY: The qdisc is valid.
        if unsafe { (*sch).parent != bindings::TC_H_ROOT || (*sch).handle == 0 } {
            reply.say("a multiqueue qdisc works only as a device's root");
            return Err(EINVAL);
        }
        // SAFETY: The qdisc is ours, and `root` is the first field of its tables.
        let (root, ops, count) = unsafe {
            (*sch).flags |= bindings::TCQ_F_MQROOT;
            let ops = &raw const (*(*sch).ops.cast::<Tables>()).instance;
            (private::<T>(sch), ops, bindings::aqm_dev_num_tx_queues(sch))
        };
        // SAFETY: Zeroes are clocks at 0.
        let clocks = boxed(|| Opaque::new(unsafe { mem::zeroed() }))?;
        let (shared, instances) = (clocks.get(), table(count as usize, ptr::null_mut)?);
        // SAFETY: The qdisc is ours, and zeroes are a role.
        let role = unsafe { &mut (*root).role };
        // From here on `destroy` puts whichever instances have been made.
        *role = Role::Root(Group { instances, clocks });
        let Role::Root(Group { instances: all, .. }) = role else {
            return Err(EINVAL);
        };

        // The kernel's own allocations may kill for memory, so they come before any table has used it up.
        for queue in 0..count {
            // SAFETY: RTNL is held, and the device has that queue. The instance holds a reference
            // to the module, and so keeps its table alive.
            let instance = unsafe { bindings::aqm_mq_create_instance(sch, queue, ops, extack) };
            *all.get_mut(queue as usize).ok_or(EINVAL)? = instance;
            if instance.is_null() {
                return Err(ENOMEM);
            }
        }
        let mut first: Option<&T> = None;
        for &instance in all.iter() {
            // SAFETY: The instance is ours and prepared. `destroy` takes the pointer back.
            let mut context = unsafe {
                (*private::<T>(instance)).role = Role::Instance(shared);
                Context::new(instance, Control(()))
            };
            let mut made = T::init(&mut context, options, &mut reply)?;
            made.join(first);
            // SAFETY: Nothing else can reach the instance until it is attached.
            unsafe {
                (*private::<T>(instance)).state = Some(made);
                first = first.or_else(|| state::<T>(instance).map(|state| &*state));
            }
        }
        // SAFETY: The field stays where it is, and the qdisc valid, until `destroy` has put the block.
        to_result(unsafe {
            bindings::aqm_tcf_block_get_notifying(
                &raw mut (*root).block,
                sch,
                Some(set_filters),
                extack,
            )
        })?;
        Ok(0)
    })
}

/// Gives every instance the root's first filter.
///
/// # Safety
///
/// `root` is a valid root, all of whose instances have been made. The block's lock is held.
unsafe extern "C" fn set_filters(head: *mut bindings::tcf_proto, root: *mut c_void) {
    // SAFETY: `init` gets the block after it has made the instances, and `destroy` puts it before it
    // takes them.
    for &instance in unsafe { instances(root.cast()) }.unwrap_or_default() {
        // SAFETY: The root keeps the instance valid, and the block's lock makes us the only writer.
        unsafe {
            bindings::aqm_rcu_assign_filters(&raw mut (*private::<()>(instance)).filters, head)
        }
    }
}

/// # Safety
///
/// RTNL is held, `init` has succeeded, and the device is deactivated.
unsafe extern "C" fn attach(sch: *mut bindings::Qdisc) {
    // SAFETY: The qdisc is valid.
    for &instance in unsafe { instances(sch) }.unwrap_or_default() {
        // SAFETY: The root holds the instance, and `qdisc_graft()` has deactivated the device under
        // RTNL.
        unsafe { bindings::aqm_mq_attach_instance(instance) }
    }
}

/// The driver is about to use so many queues, and cannot be refused.
///
/// # Safety
///
/// RTNL is held, and no root lock is. `init` has succeeded.
unsafe extern "C" fn change_real_num_tx<T: Operations>(sch: *mut bindings::Qdisc, count: c_uint) {
    // SAFETY: Those are a writer's invariants, and `init` has prepared every instance.
    let mut this = unsafe { Writer::from_raw(sch) };
    if T::resize(&mut this, count as usize).is_err() {
        // SAFETY: RTNL keeps the qdisc alive, and the name of its device as it is.
        unsafe { bindings::aqm_mq_log_no_memory(sch) }
    }
}

/// # Safety
///
/// `init` has succeeded. No root lock is held, and the message is ours to append to.
unsafe extern "C" fn dump<T: Operations>(
    sch: *mut bindings::Qdisc,
    message: *mut bindings::sk_buff,
) -> c_int {
    // SAFETY: `tc_fill_qdisc()`'s caller keeps the root alive.
    let all = unsafe { instances(sch) }.unwrap_or_default();
    // SAFETY: `init` has made every instance, and the root's lock, which this takes, is not held.
    unsafe { bindings::aqm_mq_sum_stats(sch, all.as_ptr(), all.len() as u32) };
    // SAFETY: That lock has been released again, and the message is still ours.
    unsafe { vtable::dump::<T>(sch, message) }
}

/// The instances may stay on their queues for a moment longer, until the next root is attached.
///
/// # Safety
///
/// RTNL is held. `init` has run, and nothing else can reach the root any more.
unsafe extern "C" fn destroy(sch: *mut bindings::Qdisc) {
    // SAFETY: The block is `init`'s, or null, which is accepted.
    unsafe { bindings::tcf_block_put((*private::<()>(sch)).block) };
    // SAFETY: Without the block, nothing else reads the root's role.
    let role = unsafe { (&raw mut (*private::<()>(sch)).role).replace(Role::Alone) };
    let Role::Root(Group { instances, clocks }) = role else {
        return;
    };
    for &instance in instances.iter().filter(|it| !it.is_null()) {
        // SAFETY: This is the reference that `init` took, and the root lock guards the role.
        unsafe {
            let root = bindings::aqm_lock_root(instance);
            (*private::<()>(instance)).role = Role::Alone;
            bindings::aqm_unlock_root(root);
            bindings::qdisc_put(instance);
        }
    }
    // No instance points to them any more.
    drop(clocks);
}
