// SPDX-License-Identifier: GPL-2.0

//! A long copy to a volume, while another program reads now and then.

use crate::{bytes, Player, TestEngine, TestHost, TestRequest, Ticket, Writable};
use optiblk_core::{base::host::Host, error::Result, layout::common::MAX_REQUEST};
use std::{cell::RefCell, ops::Range, rc::Rc};

/// What the two programs do.
pub struct BusyCopy {
    /// The sectors that the copy writes, in order, and then flushes.
    pub sectors: Range<u32>,
    /// Makes the data of these sectors.
    pub data: fn(Range<u32>) -> Vec<u8>,
    /// The reads, which have 4 KiB each, lie at random below this sector. They expect `data` too.
    pub readable: u32,
    /// The microseconds from the start of one read to that of the next, or `None` for no reads.
    pub interval: Option<u64>,
}

struct Programs {
    copy: BusyCopy,
    random: fastrand::Rng,
    last_write: Option<Ticket>,
    flush: Option<Ticket>,
    next_read: u64,
    /// The read that is in flight, and its first sector.
    read: Option<(Ticket, u32)>,
    latencies: Rc<RefCell<Vec<u64>>>,
}

impl Programs {
    /// Submits all that the programs would have submitted by now.
    fn catch_up(&mut self, engine: &TestEngine) {
        let submit = |request: TestRequest| {
            let ticket = request.ticket();
            let _ = engine.submit(request);

            Some(ticket)
        };

        while self.flush.is_none()
            && self
                .last_write
                .as_ref()
                .is_none_or(|write| write.result().is_some())
        {
            let Range { start, end } = self.copy.sectors;

            self.copy.sectors.start = end.min(start + MAX_REQUEST.0);
            if start < end {
                self.last_write = submit(TestRequest::write(
                    start,
                    (self.copy.data)(start..self.copy.sectors.start),
                ));
            } else {
                self.flush = submit(TestRequest::flush());
            }
        }
        if let Some((read, start)) = self.read.take_if(|(read, _)| read.result().is_some()) {
            assert!(
                read.result() != Some(Ok(()))
                    || read.take_data() == (self.copy.data)(start..start + 2)
            );
        }
        let is_due = self.read.is_none() && TestHost::microseconds() >= self.next_read;

        if let Some(interval) = self.copy.interval.filter(|_| is_due) {
            let (start, due) = (
                2 * self.random.u32(..self.copy.readable / 2),
                self.next_read,
            );
            let latencies = self.latencies.clone();
            let request = TestRequest::read(start, 2).on_completion(move |result| {
                latencies
                    .borrow_mut()
                    .extend(result.map(|()| TestHost::microseconds() - due));
            });

            self.read = submit(request).zip(Some(start));
            self.next_read = TestHost::microseconds().max(due + interval);
        }
    }
}

impl BusyCopy {
    /// Data that takes the simulator next to no memory.
    pub fn filler(sectors: Range<u32>) -> Vec<u8> {
        vec![1; bytes(sectors.end - sectors.start)]
    }

    /// Runs until the flush has ended. Returns the microseconds that each successful read has taken.
    pub fn run<L: Writable>(self, volume: &mut Player<L>) -> Result<Vec<u64>> {
        let latencies = Rc::<RefCell<Vec<u64>>>::default();
        let programs = Rc::new(RefCell::new(Programs {
            next_read: TestHost::microseconds() + self.interval.unwrap_or(0),
            copy: self,
            random: fastrand::Rng::with_seed(1),
            last_write: None,
            flush: None,
            read: None,
            latencies: latencies.clone(),
        }));
        let result = loop {
            programs.borrow_mut().catch_up(&volume.engine);
            if let Some(result) = programs.borrow().flush.as_ref().and_then(Ticket::result) {
                break result;
            }
            let (engine, programs) = (volume.engine.clone(), programs.clone());
            let step = TestHost::beside(
                move || programs.borrow_mut().catch_up(&engine),
                || volume.step(),
            );

            step.next
                .into_iter()
                .filter(|next| next.as_secs() == 0)
                .for_each(TestHost::sleep);
        };

        result.map(|()| latencies.take())
    }
}
