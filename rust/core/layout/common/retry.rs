// SPDX-License-Identifier: GPL-2.0

//! How long a layout goes on when the drive keeps failing.

use crate::base::{host::Host, time::Duration};

/// The most failures in a row that are retried. The waits between them add up to 14 seconds.
pub(crate) const MAX_RETRIES: u32 = 24;

/// The longest wait. It is shorter than a swap takes, so that it does not put the disc in doubt.
const MAX_WAIT: Duration = Duration::from_millis(750);

/// Waits after this many `failures` in a row: 10 ms at first, and twice as long each time.
pub(crate) fn back_off<H: Host>(failures: u32) {
    H::sleep(Duration::from_millis(10 << failures.min(7)).min(MAX_WAIT));
}
