// SPDX-License-Identifier: GPL-2.0

//! Disc layouts and drive logic.

#![no_std]
