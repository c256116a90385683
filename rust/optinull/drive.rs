// SPDX-License-Identifier: GPL-2.0

//! The simulator as the device on a SCSI host.

use crate::image::Image;
use kernel::{new_mutex, prelude::*, sync::Mutex, time::Delta};
use optiblk_sim::{self as sim, attribute::Pace, Config, Transfer};
use optinull_sys::{
    process::IoPath,
    scsi_host::{Answer, Data, Status, Target},
};

/// The drive's write buffer. The kernel's vector lacks `AsMut`.
pub(crate) struct Memory(KVVec<u8>);

impl AsMut<[u8]> for Memory {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

pub(crate) struct State {
    pub(crate) simulator: sim::Drive<Image, Memory>,
    pub(crate) timing: Pace,
}

#[pin_data]
pub(crate) struct Drive {
    #[pin]
    state: Mutex<State>,
}

impl Drive {
    /// An empty drive with timing off.
    pub(crate) fn new() -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            state <- {
                let config = Config::default();
                let memory = KVVec::from_elem(0, config.memory_bytes(), GFP_KERNEL)?;

                new_mutex!(State {
                    simulator: sim::Drive::new(config, Memory(memory)),
                    timing: Pace::OFF,
                })
            },
        })
    }

    /// Runs `work` between two commands.
    pub(crate) fn with<R>(&self, work: impl FnOnce(&mut State) -> R) -> R {
        // Commands wait for the lock, so its holder must not wait for writeback.
        let _scope = IoPath::enter();

        work(&mut self.state.lock())
    }
}

impl Target for Drive {
    fn execute(&self, cdb: &[u8], data: Data<'_>) -> Option<Answer> {
        let transfer = match data {
            Data::In(room) => Transfer::In(room),
            Data::Out(data) => Transfer::Out(data),
        };
        let mut state = self.state.lock();
        let reply = state.simulator.execute(cdb, transfer);

        Some(Answer {
            status: match reply.status {
                sim::Status::Good => Status::Good,
                sim::Status::Sense(sense) => Status::CheckCondition(sense.to_bytes()),
                sim::Status::Hung => return None,
            },
            transferred: reply.transferred,
            delay: Delta::from_nanos(
                state
                    .timing
                    .delay(reply.time)
                    .0
                    .try_into()
                    .unwrap_or(i64::MAX),
            ),
        })
    }

    fn reset(&self) {
        self.state.lock().simulator.reset();
    }
}
