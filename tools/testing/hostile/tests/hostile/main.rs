// SPDX-License-Identifier: GPL-2.0

//! Nothing on a disc, in a cache, from a drive or from a user may panic: in the kernel, that is a crash.

mod limits;
mod seeded;
