// SPDX-License-Identifier: GPL-2.0
/* A device class and a notifier of system sleep, for block/power.rs. */

#include <linux/device.h>
#include <linux/pm.h>
#include <linux/suspend.h>

#include "helpers.h"

/* Only the task that hibernates the system changes this state. */
static enum { NOT_HIBERNATING, BEFORE_SNAPSHOT, AFTER_SNAPSHOT } hibernation;
static bool suspending;

/* Grows whenever the drives may have lost their power, before any command can reach them again. */
static atomic_t sleep_count;

static int track_sleep(struct notifier_block *block, unsigned long event, void *unused)
{
	if (event == PM_HIBERNATION_PREPARE)
		WRITE_ONCE(hibernation, BEFORE_SNAPSHOT);
	else if (event == PM_POST_HIBERNATION)
		WRITE_ONCE(hibernation, NOT_HIBERNATING);
	else if (event == PM_SUSPEND_PREPARE || event == PM_POST_SUSPEND)
		WRITE_ONCE(suspending, event == PM_SUSPEND_PREPARE);
	return NOTIFY_DONE;
}

static struct notifier_block sleep_notifier = {
	.notifier_call = track_sleep,
};

static bool is_hibernating(void)
{
	return READ_ONCE(hibernation) != NOT_HIBERNATING;
}

bool optiblk_is_entering_sleep(void)
{
	return READ_ONCE(suspending) || is_hibernating();
}

int optiblk_sleep_count(void)
{
	return atomic_read(&sleep_count);
}

/* The device must be locked, as it is in every callback from the driver core. */
static void flush_disk(struct device *dev)
{
	struct gendisk *disk = dev_get_drvdata(dev);

	if (disk)
		optiblk_power_going(disk);
}

/* A hibernation prepares the devices once for the snapshot, and may do so again to power off. */
static int prepare_for_sleep(struct device *dev)
{
	if (READ_ONCE(hibernation) != AFTER_SNAPSHOT)
		flush_disk(dev);
	return 0;
}

/* The drives are suspended by now, and none has resumed yet. */
static int __maybe_unused count_sleep(struct device *dev)
{
	atomic_inc(&sleep_count);
	return 0;
}

static void complete_sleep(struct device *dev)
{
	/* A suspend that fails half way resumes the drives too, and libata resets each at that. */
	count_sleep(dev);
	if (is_hibernating())
		WRITE_ONCE(hibernation, AFTER_SNAPSHOT);
}

/* A shutdown during a hibernation is its last step, and the buffer is saved in the snapshot. */
static int prepare_for_shutdown(struct device *dev)
{
	if (!is_hibernating())
		flush_disk(dev);
	return 0;
}

static const struct dev_pm_ops power_ops = {
	.prepare	= prepare_for_sleep,
	.complete	= complete_sleep,
	SET_NOIRQ_SYSTEM_SLEEP_PM_OPS(count_sleep, count_sleep)
};

static const struct class power_class = {
	.name		= "optiblk",
	.pm		= &power_ops,
	.shutdown_pre	= prepare_for_shutdown,
};

int optiblk_power_register(void)
{
	int error = class_register(&power_class);

	if (error)
		return error;
	error = register_pm_notifier(&sleep_notifier);
	if (error)
		class_unregister(&power_class);
	return error;
}

void optiblk_power_unregister(void)
{
	unregister_pm_notifier(&sleep_notifier);
	class_unregister(&power_class);
}

struct device *optiblk_power_add(struct gendisk *disk, unsigned int number, bool suspend)
{
	struct device *dev = device_create(&power_class, NULL, 0, disk, "power%u", number);

	if (!IS_ERR(dev))
		dev_pm_syscore_device(dev, !suspend);
	return dev;
}

void optiblk_power_remove(struct device *dev)
{
	device_lock(dev);
	dev_set_drvdata(dev, NULL);
	device_unlock(dev);
	device_unregister(dev);
}
