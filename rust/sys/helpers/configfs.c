// SPDX-License-Identifier: GPL-2.0
/* Mutexes for configfs.rs and series.rs, which take macros. */

#include <linux/configfs.h>
#include <linux/mutex.h>

#include "helpers.h"

DEFINE_MUTEX(optiblk_root_lock);

void optiblk_subsystem_mutex_init(struct config_group *root)
{
	mutex_init(&to_configfs_subsystem(root)->su_mutex);
}
