// SPDX-License-Identifier: GPL-2.0

//! The simulator as a host sees it. One binary, so that the tests share a rig and one link.

mod describing;
mod faults;
mod images;
mod once;
mod recording;
mod rewriting;
mod rig;
mod sequential;
mod timing;
