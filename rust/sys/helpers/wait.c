// SPDX-License-Identifier: GPL-2.0
/* Macros for wait.rs. */

#include <linux/mutex.h>
#include <linux/sched.h>
#include <linux/wait_bit.h>

#include "helpers.h"

int optiblk_mutex_lock_killable(struct mutex *lock)
{
	return mutex_lock_killable(lock);
}

/* Waits until *count differs from seen, for at most msecs unless that is zero. */
void optiblk_wait_for_change(u32 *count, u32 seen, unsigned int msecs)
{
	long timeout = msecs ? msecs_to_jiffies(msecs) : MAX_SCHEDULE_TIMEOUT;

	___wait_var_event(count, ___wait_cond_timeout(READ_ONCE(*count) != seen), TASK_KILLABLE, 0,
			  timeout, __ret = schedule_timeout(__ret));
}

void optiblk_wake_waiters(u32 *count)
{
	/* Orders the change of the count before wake_up_var() looks for waiters. */
	smp_mb();
	wake_up_var(count);
}
