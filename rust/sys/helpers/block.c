// SPDX-License-Identifier: GPL-2.0
/* Macros, inline functions and SCSI structures for the block module. */

#include <linux/blk-mq.h>
#include <linux/cdrom.h>
#include <linux/fadvise.h>
#include <linux/filelock.h>
#include <linux/highmem.h>
#include <linux/idr.h>
#include <linux/sched/task_stack.h>
#include <linux/uio.h>
#include <linux/xxhash.h>
#include <scsi/scsi_cmnd.h>
#include <scsi/scsi_device.h>

#include "helpers.h"

const blk_mode_t optiblk_open_read = BLK_OPEN_READ | BLK_OPEN_NDELAY | BLK_OPEN_RESTRICT_WRITES;
const blk_mode_t optiblk_open_write = BLK_OPEN_WRITE;
const blk_features_t optiblk_feature_write_cache = BLK_FEAT_WRITE_CACHE | BLK_FEAT_FUA;
const blk_mode_t optiblk_open_nonblocking = BLK_OPEN_NDELAY;
const int optiblk_read_memory_only = IOCB_NOWAIT | IOCB_NOIO;
const int optiblk_advice_random = POSIX_FADV_RANDOM;
const int optiblk_advice_will_need = POSIX_FADV_WILLNEED;

static DEFINE_IDA(disk_numbers);

struct ida *optiblk_disk_numbers(void)
{
	return &disk_numbers;
}

unsigned int optiblk_disk_openers(struct gendisk *disk)
{
	return disk_openers(disk);
}

int optiblk_disk_changed(struct gendisk *disk, const char *variable)
{
	char *environment[] = { (char *)variable, NULL };

	return kobject_uevent_env(&disk_to_dev(disk)->kobj, KOBJ_CHANGE, environment);
}

void optiblk_suppress_partitions(struct gendisk *disk, bool suppress)
{
	assign_bit(GD_SUPPRESS_PART_SCAN, &disk->state, suppress);
}

/* Control-flow integrity would not take a Rust function for one that returns this enum. */
enum blk_eh_timer_return optiblk_keep_waiting(struct request *request)
{
	return BLK_EH_RESET_TIMER;
}

void optiblk_get_disk(struct gendisk *disk)
{
	get_device(disk_to_dev(disk));
}

ssize_t optiblk_filemap_read(struct file *file, loff_t offset, void *buffer, size_t len, int flags)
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

/* Copies between a buffer and a bio, from the position @iter on, until either of them ends. */
size_t optiblk_bio_copy(struct bio *bio, struct bvec_iter *iter, void *buffer, size_t len, bool to_bio)
{
	size_t done = 0;

	while (done < len && iter->bi_size) {
		struct bio_vec page = bio_iter_iovec(bio, *iter);

		page.bv_len = min_t(size_t, page.bv_len, len - done);
		if (to_bio)
			memcpy_to_bvec(&page, buffer + done);
		else
			memcpy_from_bvec(buffer + done, &page);
		bio_advance_iter_single(bio, iter, page.bv_len);
		done += page.bv_len;
	}
	return done;
}

/* The sizes are only advice, so the disk does without them if the block layer refuses them. */
void optiblk_set_io_size(struct gendisk *disk, unsigned int bytes)
{
	struct queue_limits limits;

	if (!bytes || READ_ONCE(disk->queue->limits.io_opt) == bytes)
		return;
	limits = queue_limits_start_update(disk->queue);
	limits.io_min = bytes;
	limits.io_opt = bytes;
	queue_limits_commit_update_frozen(disk->queue, &limits);
}

bool optiblk_is_heap(const void *address)
{
	return (is_vmalloc_addr(address) || virt_addr_valid(address)) &&
	       !object_is_on_stack(address);
}

void optiblk_invalidate_vmap(void *address, int len)
{
	invalidate_kernel_vmap_range(address, len);
}

loff_t optiblk_bdev_bytes(struct block_device *bdev)
{
	return bdev_nr_bytes(bdev);
}

bool optiblk_bdev_read_only(struct block_device *bdev)
{
	return bdev_read_only(bdev);
}

struct device *optiblk_bdev_parent(struct block_device *bdev)
{
	return disk_to_dev(bdev->bd_disk)->parent;
}

struct scsi_device *optiblk_to_scsi_device(struct device *device)
{
	return to_scsi_device(device);
}

unsigned char optiblk_scsi_type(struct scsi_device *device)
{
	return device->type;
}

int optiblk_scsi_media_changes(struct scsi_device *device)
{
	return scsi_get_ua_new_media_ctr(device);
}

int optiblk_scsi_errors(struct scsi_device *device)
{
	return atomic_read(&device->ioerr_cnt);
}

int optiblk_scsi_resets(struct scsi_device *device)
{
	return scsi_get_ua_por_ctr(device);
}

/* Returns whether the option was on, or an errno. The two ioctls take their argument by value. */
int optiblk_cdrom_auto_close(struct block_device *bdev, bool on)
{
	const struct block_device_operations *ops = bdev->bd_disk->fops;
	blk_mode_t mode = BLK_OPEN_READ | BLK_OPEN_NDELAY;
	int options = ops->ioctl(bdev, mode, CDROM_SET_OPTIONS, 0);
	int error;

	if (options < 0)
		return options;
	error = ops->ioctl(bdev, mode, on ? CDROM_SET_OPTIONS : CDROM_CLEAR_OPTIONS,
			   CDO_AUTO_CLOSE);
	return error < 0 ? error : !!(options & CDO_AUTO_CLOSE);
}

struct file *optiblk_open_node(const char *path)
{
	return filp_open(path, O_PATH, 0);
}

/* Does what flock(2) does for LOCK_EX | LOCK_NB, or for LOCK_UN. */
int optiblk_flock(struct file *file, bool lock)
{
	struct file_lock request;

	if (!IS_ENABLED(CONFIG_FILE_LOCKING))
		return 0;
	locks_init_lock(&request);
	request.c.flc_file = file;
	request.c.flc_owner = file;
	request.c.flc_flags = FL_FLOCK;
	request.c.flc_type = lock ? F_WRLCK : F_UNLCK;
	request.fl_end = OFFSET_MAX;
	return locks_lock_file_wait(file, &request);
}

static_assert(SCSI_SENSE_BUFFERSIZE == 96);

int optiblk_scsi_execute(struct scsi_device *device, const u8 *cdb, blk_opf_t direction,
			 void *buffer, unsigned int len, unsigned int seconds, u8 *sense,
			 int *residue)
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
