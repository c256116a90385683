// SPDX-License-Identifier: GPL-2.0

//! The first loss of data on a device, which is kept until a detach or an eject has reported it.

use crate::refusal::Refusal;
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};
use optiblk_core::error::Error as Fault;
use optiblk_sys::block::{Operation, Request};

#[pin_data]
pub(crate) struct LossRecord {
    #[pin]
    first: Mutex<Option<Refusal>>,
}

impl LossRecord {
    pub(crate) fn new() -> Result<Arc<Self>> {
        Arc::pin_init(pin_init!(Self { first <- new_mutex!(None) }), GFP_KERNEL)
    }

    pub(crate) fn note(&self, loss: Refusal) {
        self.first.lock().get_or_insert(loss);
    }

    /// Takes note of a request that fails. A write from the page cache or from a journal carries data
    /// that a program has already been told is written, so its failure is a loss. A volume that is
    /// volatile, or that refuses overwrites, only does what the user has asked for.
    pub(crate) fn note_failure(&self, request: &Request, fault: Fault) {
        let is_write_back = request.operation() == Operation::Write && !request.is_direct();

        if is_write_back && !matches!(fault, Fault::Recorded(_) | Fault::VolatileFull) {
            self.note(Refusal::WriteBack(fault));
        }
    }

    pub(crate) fn get(&self) -> Option<Refusal> {
        *self.first.lock()
    }

    pub(crate) fn take(&self) -> Option<Refusal> {
        self.first.lock().take()
    }
}
