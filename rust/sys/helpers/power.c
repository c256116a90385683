// SPDX-License-Identifier: GPL-2.0
/* A device class for block/power.rs. */

#include <linux/device.h>
#include <linux/pm.h>

#include "helpers.h"

/* The driver core calls this with the device locked. */
static int going(struct device *dev)
{
	struct gendisk *disk = dev_get_drvdata(dev);

	if (disk)
		optiblk_power_going(disk);
	return 0;
}

static const struct dev_pm_ops power_ops = {
	.prepare = going,
};

static const struct class power_class = {
	.name		= "optiblk",
	.pm		= &power_ops,
	.shutdown_pre	= going,
};

int optiblk_power_register(void)
{
	return class_register(&power_class);
}

void optiblk_power_unregister(void)
{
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
