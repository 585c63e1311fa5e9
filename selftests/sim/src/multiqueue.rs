// SPDX-License-Identifier: GPL-2.0

//! The transmit queues of a device under `raqm_mq`, which threads can drive.

use crate::platform::{Frame, World};
use crate::qdisc::{AnyAqm, Queue};
use aqm_core::math::units::Nanos;
use aqm_core::qdisc::{Overrides, Qdisc};
use aqm_core::uapi::settings::Settings;

/// One transmit queue.
pub struct TxQueue {
    /// Its instance.
    pub qdisc: Box<Qdisc<World, AnyAqm>>,
    /// Its own clock, and the ones that it shares.
    pub world: World,
    /// The packets that it has sent.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
}

impl TxQueue {
    /// All the queues of one device.
    pub fn all(settings: &Settings, count: usize) -> Vec<Self> {
        let (mut device, mut queues) = (World::new(1), Vec::<Self>::new());
        for _ in 0..count {
            let mut world = device.beside();
            let mut qdisc =
                Qdisc::new(Box::new(settings.clone()), &mut world).expect("the host has memory");
            qdisc.join(queues.first().map(|first| &*first.qdisc));
            queues.push(Self {
                qdisc,
                world,
                packets: 0,
                bytes: 0,
            });
        }
        queues
    }

    /// Queues a packet of `size` bytes.
    pub fn offer(&mut self, size: u32) {
        let _ = Qdisc::enqueue(
            &mut self.qdisc,
            Frame::new(1, 0, size),
            Overrides::default(),
            &mut self.world,
        );
        self.world.dropped.clear();
    }

    /// Sends the next packet, or says when the shaper will let it go.
    pub fn poll(&mut self, now: Nanos) -> Option<Nanos> {
        self.world.now = now;
        if let Some(frame) = Queue::dequeue(&mut *self.qdisc, &mut self.world) {
            self.packets += 1;
            self.bytes += u64::from(frame.size);
        }
        self.world.wake.take()
    }

    /// [`Self::poll`] of a queue that is kept busy with packets of `size` bytes.
    pub fn poll_busy(&mut self, size: u32, now: Nanos) -> Option<Nanos> {
        self.world.now = now;
        (self.qdisc.backlog().packets..2).for_each(|_| self.offer(size));
        self.poll(now)
    }

    /// Its attempts to write to memory that other queues use.
    pub fn shared_writes(&self) -> u64 {
        self.world.shared_writes
    }
}
