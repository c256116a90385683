// SPDX-License-Identifier: GPL-2.0

//! The core's tests. They are one program, since each program would compile all the layouts again.

mod cache;
mod conformance;
mod drives;
mod history;
mod identity;
mod log;
mod mdt;
mod parity;
mod publish;
mod slip;
