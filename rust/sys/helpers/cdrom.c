// SPDX-License-Identifier: GPL-2.0
/* The CD-ROM layer's structures, for block/cdrom.rs. */

#include <linux/blkdev.h>
#include <linux/cdrom.h>
#include <linux/slab.h>

#include "helpers.h"

struct optiblk_cdrom {
	struct cdrom_device_info info;
	int (*session)(struct gendisk *disk, struct cdrom_multisession *session);
	int (*track)(struct gendisk *disk, unsigned int command, void *argument);
};

/* The CD-ROM layer passes its own structure, and the Rust callbacks need the disk. */
static int last_session(struct cdrom_device_info *info, struct cdrom_multisession *session)
{
	return container_of(info, struct optiblk_cdrom, info)->session(info->disk, session);
}

static int audio_ioctl(struct cdrom_device_info *info, unsigned int command, void *argument)
{
	return container_of(info, struct optiblk_cdrom, info)->track(info->disk, command, argument);
}

static const struct cdrom_device_ops cdrom_ops = {
	.get_last_session	= last_session,
	.audio_ioctl		= audio_ioctl,
	.capability		= CDC_MULTI_SESSION,
};

struct optiblk_cdrom *optiblk_cdrom_alloc(void)
{
	return kzalloc(sizeof(struct optiblk_cdrom), GFP_KERNEL);
}

void optiblk_cdrom_init(struct optiblk_cdrom *cdrom, struct gendisk *disk,
			int (*session)(struct gendisk *, struct cdrom_multisession *),
			int (*track)(struct gendisk *, unsigned int, void *))
{
	cdrom->session = session;
	cdrom->track = track;
	cdrom->info.ops = &cdrom_ops;
	cdrom->info.disk = disk;
#if IS_ENABLED(CONFIG_CDROM)
	disk->cdi = &cdrom->info;
#endif
}

void optiblk_cdrom_set_session(struct cdrom_multisession *session, u32 start)
{
	session->addr.lba = start;
	session->xa_flag = 1;
}

u8 optiblk_cdrom_track_number(struct cdrom_tocentry *entry)
{
	return entry->cdte_track;
}

void optiblk_cdrom_set_track(struct cdrom_tocentry *entry, u8 adr_control, u32 start)
{
	entry->cdte_adr = adr_control >> 4;
	entry->cdte_ctrl = adr_control & 0xf;
	entry->cdte_format = CDROM_LBA;
	entry->cdte_addr.lba = start;
}
