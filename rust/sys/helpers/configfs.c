// SPDX-License-Identifier: GPL-2.0
/* Statics for configfs/folder.rs and series.rs, whose mutexes only a macro can initialise. */

#include <linux/configfs.h>
#include <linux/mutex.h>

#include "helpers.h"

DEFINE_MUTEX(optiblk_root_lock);

struct configfs_subsystem optiblk_subsystem = {
	.su_mutex = __MUTEX_INITIALIZER(optiblk_subsystem.su_mutex),
};
