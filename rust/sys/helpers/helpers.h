/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Every function and variable that C and Rust share, apart from those in the kernel's own bindings.
 *
 * The C compiler checks the definitions against this header, and bindgen makes the Rust declarations
 * from it. Structures are only named here, and typedefs from outside <linux/types.h> are spelled out,
 * so that bindgen needs none of the kernel's compiler flags.
 */
#ifndef OPTIBLK_HELPERS_H
#define OPTIBLK_HELPERS_H

#include <linux/types.h>

/* The kernel's bindings define these types for Rust. */
enum blk_eh_timer_return;
struct bio;
struct bio_vec;
struct block_device;
struct bvec_iter;
struct configfs_subsystem;
struct delayed_work;
struct device;
struct file;
struct folio;
struct gendisk;
struct ida;
struct lock_class_key;
struct module;
struct mutex;
struct request;
struct work_struct;
struct workqueue_struct;

/* ffi.rs defines these types for Rust, as opaque ones. */
struct cdrom_multisession;
struct cdrom_tocentry;
struct optiblk_cdrom;
struct optiblk_port;
struct scsi_cmnd;
struct scsi_device;
struct Scsi_Host;

/*
 * The kernel's own declarations, where its bindings lack them. A helper's file includes the header
 * that has the original of each, so the compiler rejects a copy that differs.
 */
extern struct module __this_module;
void folio_unlock(struct folio *folio);
int scsi_add_device(struct Scsi_Host *host, unsigned int channel, unsigned int target, u64 lun);
int scsi_device_get(struct scsi_device *device);
void scsi_device_put(struct scsi_device *device);
void scsi_host_put(struct Scsi_Host *host);
int scsi_is_sdev_device(const struct device *device);
void scsi_remove_host(struct Scsi_Host *host);
u64 xxh64(const void *input, size_t length, u64 seed);

/* block.c */
extern const unsigned int optiblk_open_read;
extern const unsigned int optiblk_open_write;
extern const unsigned int optiblk_feature_write_cache;
extern const unsigned int optiblk_open_nonblocking;
extern const int optiblk_read_memory_only;
extern const int optiblk_advice_random;
extern const int optiblk_advice_will_need;
struct ida *optiblk_disk_numbers(void);
unsigned int optiblk_disk_openers(struct gendisk *disk);
int optiblk_disk_changed(struct gendisk *disk, const char *variable);
void optiblk_suppress_partitions(struct gendisk *disk, bool suppress);
enum blk_eh_timer_return optiblk_keep_waiting(struct request *request);
void optiblk_get_disk(struct gendisk *disk);
ssize_t optiblk_filemap_read(struct file *file, loff_t offset, void *buffer, size_t len, int flags);
size_t optiblk_bio_copy(struct bio *bio, struct bvec_iter *iter, void *buffer, size_t len, bool to_bio);
void optiblk_set_io_size(struct gendisk *disk, unsigned int bytes);
bool optiblk_is_heap(const void *address);
void optiblk_invalidate_vmap(void *address, int len);
loff_t optiblk_bdev_bytes(struct block_device *bdev);
bool optiblk_bdev_read_only(struct block_device *bdev);
struct device *optiblk_bdev_parent(struct block_device *bdev);
struct scsi_device *optiblk_to_scsi_device(struct device *device);
unsigned char optiblk_scsi_type(struct scsi_device *device);
int optiblk_scsi_media_changes(struct scsi_device *device);
int optiblk_scsi_errors(struct scsi_device *device);
int optiblk_scsi_resets(struct scsi_device *device);
int optiblk_cdrom_auto_close(struct block_device *bdev, bool on);
struct file *optiblk_open_node(const char *path);
int optiblk_flock(struct file *file, bool lock);
int optiblk_scsi_execute(struct scsi_device *device, const u8 *cdb, unsigned int direction,
			 void *buffer, unsigned int len, unsigned int seconds, u8 *sense,
			 int *residue);

/* cdrom.c */
struct optiblk_cdrom *optiblk_cdrom_alloc(void);
void optiblk_cdrom_init(struct optiblk_cdrom *cdrom, struct gendisk *disk,
			int (*session)(struct gendisk *, struct cdrom_multisession *),
			int (*track)(struct gendisk *, unsigned int, void *));
void optiblk_cdrom_set_session(struct cdrom_multisession *session, u32 start);
u8 optiblk_cdrom_track_number(struct cdrom_tocentry *entry);
void optiblk_cdrom_set_track(struct cdrom_tocentry *entry, u8 adr_control, u32 start);

/* configfs.c */
extern struct mutex optiblk_root_lock;
extern struct configfs_subsystem optiblk_subsystem;

/* file.c */
bool optiblk_file_is_regular(struct file *file);
loff_t optiblk_file_size(struct file *file);

/* folio.c */
extern const unsigned int optiblk_folio_locked;
extern const unsigned int optiblk_folio_no_wait;
struct folio *optiblk_get_folio(struct file *file, pgoff_t index, unsigned int flags);
struct folio *optiblk_grab_folio(struct file *file, pgoff_t index, size_t bytes);
void optiblk_read_folio(struct file *file, struct folio *folio);
void optiblk_folio_put(struct folio *folio);
bool optiblk_folio_is_uptodate(struct folio *folio);
bool optiblk_folio_is_mapped(struct folio *folio);
bool optiblk_folio_is_pinned(struct folio *folio);
u64 optiblk_folio_position(struct folio *folio);
size_t optiblk_folio_bytes(struct folio *folio);
void *optiblk_map_folio(struct folio *folio, size_t offset);
bool optiblk_folio_maps_by_page(struct folio *folio);
void optiblk_unmap(const void *address);

/* power.c */
bool optiblk_is_entering_sleep(void);
int optiblk_sleep_count(void);
int optiblk_power_register(void);
void optiblk_power_unregister(void);
struct device *optiblk_power_add(struct gendisk *disk, unsigned int number, bool suspend);
void optiblk_power_remove(struct device *dev);

/* scsi_host.c */
struct Scsi_Host *optiblk_host_alloc(int private_bytes);
int optiblk_host_add(struct Scsi_Host *host, unsigned int max_bytes);
struct optiblk_port *optiblk_host_port(struct Scsi_Host *host);
unsigned int optiblk_host_number(struct Scsi_Host *host);
const u8 *optiblk_command_cdb(struct scsi_cmnd *cmd, size_t *len);
bool optiblk_command_writes(struct scsi_cmnd *cmd);
size_t optiblk_command_bytes(struct scsi_cmnd *cmd);
void optiblk_command_copy_out(struct scsi_cmnd *cmd, u8 *buf, size_t len);
void optiblk_command_copy_in(struct scsi_cmnd *cmd, const u8 *buf, size_t len);
void optiblk_command_set_sense(struct scsi_cmnd *cmd, const u8 *sense, size_t len);
void optiblk_command_done(struct scsi_cmnd *cmd, u8 host_byte, u8 status, size_t residue);

/* wait.c */
int optiblk_mutex_lock_killable(struct mutex *lock);
void optiblk_wait_for_change(u32 *count, u32 seen, unsigned int msecs);
void optiblk_wake_waiters(u32 *count);

/* worker.c */
unsigned int optiblk_enter_io_path(void);
void optiblk_leave_io_path(unsigned int saved);
unsigned int optiblk_noio_save(void);
void optiblk_noio_restore(unsigned int saved);
bool optiblk_in_io_path(void);
bool optiblk_is_killed(void);
struct workqueue_struct *optiblk_alloc_reclaim_queue(const char *name);
struct workqueue_struct *optiblk_alloc_local_queue(const char *name);
struct workqueue_struct *optiblk_alloc_freezable_queue(const char *name);
void optiblk_init_delayed_work(struct delayed_work *work, void (*run)(struct work_struct *work),
			       const char *name, struct lock_class_key *class);
void optiblk_run_work_now(struct workqueue_struct *queue, struct delayed_work *work);
void optiblk_run_work_after(struct workqueue_struct *queue, struct delayed_work *work,
			    unsigned int msecs);

/* Rust defines these functions, and checks each against its declaration with assert_declared!. */
void optiblk_port_abort(struct optiblk_port *port, struct scsi_cmnd *cmd);
void optiblk_port_queue(struct optiblk_port *port, struct scsi_cmnd *cmd);
void optiblk_port_reset(struct optiblk_port *port);
void optiblk_power_going(struct gendisk *disk);

#endif
