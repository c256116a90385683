// SPDX-License-Identifier: GPL-2.0
/* The CD-ROM layer's structures, for block/cdrom.rs. */

#include <linux/blkdev.h>
#include <linux/cdrom.h>
#include <linux/slab.h>

#include "forward.h"

struct optiblk_cdrom {
	struct cdrom_device_info info;
	struct cdrom_device_ops ops;
};

FORWARD(struct optiblk_cdrom *, cdrom_alloc, void)
{
	return kzalloc(sizeof(struct optiblk_cdrom), GFP_KERNEL);
}

FORWARD(void, cdrom_init, struct optiblk_cdrom *cdrom, struct gendisk *disk,
	int (*session)(struct cdrom_device_info *, struct cdrom_multisession *),
	int (*track)(struct cdrom_device_info *, unsigned int, void *))
{
	const struct cdrom_device_ops ops = {
		.get_last_session = session,
		.audio_ioctl = track,
		.capability = CDC_MULTI_SESSION,
	};

	memcpy(&cdrom->ops, &ops, sizeof(ops));
	cdrom->info.ops = &cdrom->ops;
	cdrom->info.disk = disk;
#if IS_ENABLED(CONFIG_CDROM)
	disk->cdi = &cdrom->info;
#endif
}

FORWARD(struct gendisk *, cdrom_disk, struct cdrom_device_info *info)
{
	return info->disk;
}

FORWARD(void, cdrom_set_session, struct cdrom_multisession *session, u32 start)
{
	session->addr.lba = start;
	session->xa_flag = 1;
}

FORWARD(u8, cdrom_track_number, struct cdrom_tocentry *entry)
{
	return entry->cdte_track;
}

FORWARD(void, cdrom_set_track, struct cdrom_tocentry *entry, u8 adr_control, u32 start)
{
	entry->cdte_adr = adr_control >> 4;
	entry->cdte_ctrl = adr_control & 0xf;
	entry->cdte_format = CDROM_LBA;
	entry->cdte_addr.lba = start;
}
