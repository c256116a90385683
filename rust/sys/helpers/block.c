// SPDX-License-Identifier: GPL-2.0
/* Macros, inline functions and SCSI structures for the block module. */

#include <linux/blk-mq.h>
#include <linux/fadvise.h>
#include <linux/highmem.h>
#include <linux/idr.h>
#include <linux/sched/task_stack.h>
#include <linux/uio.h>
#include <scsi/scsi_cmnd.h>
#include <scsi/scsi_device.h>

#include "forward.h"

const blk_mode_t optiblk_open_read = BLK_OPEN_READ | BLK_OPEN_NDELAY | BLK_OPEN_RESTRICT_WRITES;
const blk_mode_t optiblk_open_write = BLK_OPEN_WRITE;
const blk_features_t optiblk_feature_write_cache = BLK_FEAT_WRITE_CACHE | BLK_FEAT_FUA;
const blk_mode_t optiblk_open_nonblocking = BLK_OPEN_NDELAY;
const int optiblk_read_memory_only = IOCB_NOWAIT | IOCB_NOIO;
const int optiblk_advice_random = POSIX_FADV_RANDOM;
const int optiblk_advice_will_need = POSIX_FADV_WILLNEED;

static DEFINE_IDA(disk_numbers);

FORWARD(struct ida *, disk_numbers, void)
{
	return &disk_numbers;
}

FORWARD(unsigned int, disk_openers, struct gendisk *disk)
{
	return disk_openers(disk);
}

FORWARD(int, disk_changed, struct gendisk *disk, char *variable)
{
	char *environment[] = { variable, NULL };

	return kobject_uevent_env(&disk_to_dev(disk)->kobj, KOBJ_CHANGE, environment);
}

FORWARD(void, suppress_partitions, struct gendisk *disk, bool suppress)
{
	assign_bit(GD_SUPPRESS_PART_SCAN, &disk->state, suppress);
}

/* Control-flow integrity would not take a Rust function for one that returns this enum. */
FORWARD(enum blk_eh_timer_return, keep_waiting, struct request *request)
{
	return BLK_EH_RESET_TIMER;
}

FORWARD(void, get_disk, struct gendisk *disk)
{
	get_device(disk_to_dev(disk));
}

FORWARD(ssize_t, filemap_read, struct file *file, loff_t offset, void *buffer, size_t len,
	int flags)
{
	struct kvec vector = { .iov_base = buffer, .iov_len = len };
	struct iov_iter iter;
	struct kiocb iocb;

	init_sync_kiocb(&iocb, file);
	iocb.ki_pos = offset;
	iocb.ki_flags |= flags;
	iov_iter_kvec(&iter, ITER_DEST, &vector, 1, len);
	return filemap_read(&iocb, &iter, 0);
}

FORWARD(void, bio_step, struct bio *bio, struct bvec_iter *iter, size_t limit, struct bio_vec *page)
{
	*page = bio_iter_iovec(bio, *iter);
	page->bv_len = min_t(size_t, page->bv_len, limit);
	bio_advance_iter_single(bio, iter, page->bv_len);
}

FORWARD(void, copy_from_bvec, void *to, struct bio_vec *from)
{
	memcpy_from_bvec(to, from);
}

FORWARD(void, copy_to_bvec, struct bio_vec *to, const void *from)
{
	memcpy_to_bvec(to, from);
}

FORWARD(bool, is_heap, const void *address)
{
	return (is_vmalloc_addr(address) || virt_addr_valid(address)) &&
	       !object_is_on_stack(address);
}

FORWARD(void, invalidate_vmap, void *address, int len)
{
	invalidate_kernel_vmap_range(address, len);
}

FORWARD(loff_t, bdev_bytes, struct block_device *bdev)
{
	return bdev_nr_bytes(bdev);
}

FORWARD(bool, bdev_read_only, struct block_device *bdev)
{
	return bdev_read_only(bdev);
}

FORWARD(struct device *, bdev_parent, struct block_device *bdev)
{
	return disk_to_dev(bdev->bd_disk)->parent;
}

FORWARD(struct scsi_device *, to_scsi_device, struct device *device)
{
	return to_scsi_device(device);
}

FORWARD(unsigned char, scsi_type, struct scsi_device *device)
{
	return device->type;
}

FORWARD(int, scsi_media_changes, struct scsi_device *device)
{
	return scsi_get_ua_new_media_ctr(device);
}

FORWARD(int, scsi_errors, struct scsi_device *device)
{
	return atomic_read(&device->ioerr_cnt);
}

FORWARD(int, scsi_resets, struct scsi_device *device)
{
	return scsi_get_ua_por_ctr(device);
}

static_assert(SCSI_SENSE_BUFFERSIZE == 96);

FORWARD(int, scsi_execute, struct scsi_device *device, const u8 *cdb, blk_opf_t direction,
	void *buffer, unsigned int len, unsigned int seconds, u8 *sense, int *residue)
{
	const struct scsi_exec_args args = {
		.sense = sense,
		.sense_len = SCSI_SENSE_BUFFERSIZE,
		.resid = residue,
	};
	u64 timeout = div_u64((u64)seconds * READ_ONCE(device->request_queue->rq_timeout), 30);

	return scsi_execute_cmd(device, cdb, direction, buffer, len,
				clamp_t(u64, timeout, HZ, INT_MAX), 0, &args);
}
