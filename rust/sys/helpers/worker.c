// SPDX-License-Identifier: GPL-2.0
/* Macros and inline functions for worker.rs and process.rs. */

#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/workqueue.h>

#include "helpers.h"

#define IO_PATH_FLAGS (PF_MEMALLOC_NOIO | PF_LOCAL_THROTTLE)

unsigned int optiblk_enter_io_path(void)
{
	return memalloc_flags_save(IO_PATH_FLAGS);
}

void optiblk_leave_io_path(unsigned int saved)
{
	memalloc_flags_restore(saved);
}

unsigned int optiblk_noio_save(void)
{
	return memalloc_noio_save();
}

void optiblk_noio_restore(unsigned int saved)
{
	memalloc_noio_restore(saved);
}

bool optiblk_in_io_path(void)
{
	return (current->flags & IO_PATH_FLAGS) == IO_PATH_FLAGS;
}

/* A task that closes its files on its way out no longer has the signal pending. */
bool optiblk_is_killed(void)
{
	return fatal_signal_pending(current) || (current->flags & PF_SIGNALED);
}

struct workqueue_struct *optiblk_alloc_reclaim_queue(const char *name)
{
	return alloc_ordered_workqueue("%s", WQ_MEM_RECLAIM, name);
}

struct workqueue_struct *optiblk_alloc_local_queue(const char *name)
{
	return alloc_workqueue("%s", WQ_MEM_RECLAIM | WQ_PERCPU | WQ_CPU_INTENSIVE, 1, name);
}

struct workqueue_struct *optiblk_alloc_freezable_queue(const char *name)
{
	return alloc_ordered_workqueue("%s", WQ_FREEZABLE, name);
}

void optiblk_init_delayed_work(struct delayed_work *work, work_func_t run, const char *name,
			       struct lock_class_key *class)
{
	INIT_DELAYED_WORK(work, run);
	lockdep_init_map(&work->work.lockdep_map, name, class, 0);
}

void optiblk_run_work_now(struct workqueue_struct *queue, struct delayed_work *work)
{
	mod_delayed_work(queue, work, 0);
}

void optiblk_run_work_after(struct workqueue_struct *queue, struct delayed_work *work,
			    unsigned int msecs)
{
	queue_delayed_work(queue, work, msecs_to_jiffies(msecs));
}
