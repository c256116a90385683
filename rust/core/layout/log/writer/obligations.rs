// SPDX-License-Identifier: GPL-2.0

//! What the next flush and the next close have to write, even if the write buffer is empty.

use super::{CommitPlan, Goal};
use crate::layout::log::load::Findings;

#[derive(Clone, Copy, PartialEq, Eq)]
enum NextFlush {
    Nothing,
    /// The user has given up an unreadable end of the log, and the disc does not say so yet.
    RecordLoss,
    /// Attach has found a record missing, and a new mapping record restores the redundancy.
    Repair,
    /// Data has been drained since the last point.
    MakePoint,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum NextClose {
    Nothing,
    /// The log needs a closing summary.
    WriteSummary,
    /// The log needs a checkpoint, and a closing summary that ends it for good.
    Seal,
}

/// What the writer still owes the disc.
///
/// # Invariants
///
/// - `RecordLoss` and `Repair` arise only at attach, and the first commit discharges them.
/// - Every commit but a closing one leaves the next close something to write.
/// - `Seal` stays until a closing summary is on the disc.
pub(super) struct Obligations {
    flush: NextFlush,
    close: NextClose,
}

impl Obligations {
    pub(super) fn after_attach(findings: &Findings, accept_loss: bool) -> Self {
        let recovery = &findings.recovery;
        // Cleaning the disc may bring back what attach has dropped, but not once a summary follows. So a
        // log whose end is in doubt is neither repaired nor closed until the user writes to it.
        let is_in_doubt = recovery.is_in_doubt();
        let flush = if recovery.damaged_end || (recovery.guessed && accept_loss) {
            NextFlush::RecordLoss
        } else if findings.wants_mapping && !is_in_doubt {
            NextFlush::Repair
        } else {
            NextFlush::Nothing
        };
        let close = if recovery.unclean && !is_in_doubt {
            NextClose::WriteSummary
        } else {
            NextClose::Nothing
        };

        Self { flush, close }
    }

    pub(super) fn wants_flush(&self) -> bool {
        self.flush != NextFlush::Nothing
    }

    pub(super) fn must_record_loss(&self) -> bool {
        self.flush == NextFlush::RecordLoss
    }

    pub(super) fn must_repair(&self) -> bool {
        self.flush == NextFlush::Repair
    }

    pub(super) fn must_make_point(&self) -> bool {
        self.flush == NextFlush::MakePoint
    }

    pub(super) fn is_closed(&self) -> bool {
        self.close == NextClose::Nothing
    }

    pub(super) fn is_sealing(&self) -> bool {
        self.close == NextClose::Seal
    }

    pub(super) fn require_closing_summary(&mut self) {
        if self.is_closed() {
            self.close = NextClose::WriteSummary;
        }
    }

    pub(super) fn require_seal(&mut self) {
        self.close = NextClose::Seal;
    }

    /// Accounts for a commit that is on the disc.
    pub(super) fn end_commit(&mut self, plan: &CommitPlan<'_>) {
        self.flush = match plan.goal {
            Goal::Drain => NextFlush::MakePoint,
            Goal::Flush | Goal::Close => NextFlush::Nothing,
        };
        if plan.closes {
            self.close = NextClose::Nothing;
        } else {
            self.require_closing_summary();
        }
    }
}
