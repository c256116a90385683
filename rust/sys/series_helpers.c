// SPDX-License-Identifier: GPL-2.0
/* For series.rs: Rust cannot initialise a mutex statically. */

#include <linux/mutex.h>

DEFINE_MUTEX(optiblk_root_lock);
