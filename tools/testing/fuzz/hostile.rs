// SPDX-License-Identifier: GPL-2.0

//! Fuzzes the target of `optiblk_hostile` that `OPTIBLK_TARGET` names.

#![no_main]

use std::{env, sync::LazyLock};

static TARGET: LazyLock<String> = LazyLock::new(|| env::var("OPTIBLK_TARGET").unwrap_or_default());

libfuzzer_sys::fuzz_target!(|data: &[u8]| drop(optiblk_hostile::run(&TARGET, data)));
