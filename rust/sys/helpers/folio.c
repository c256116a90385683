// SPDX-License-Identifier: GPL-2.0
/* Macros and inline functions for block/folio.rs. */

#include <linux/blkdev.h>
#include <linux/buffer_head.h>
#include <linux/highmem.h>
#include <linux/mpage.h>
#include <linux/pagemap.h>

#include "helpers.h"

const fgf_t optiblk_folio_locked = FGP_LOCK | FGP_ACCESSED;
const fgf_t optiblk_folio_no_wait = FGP_NOWAIT;

struct folio *optiblk_get_folio(struct file *file, pgoff_t index, fgf_t flags)
{
	return __filemap_get_folio(file->f_mapping, index, flags, 0);
}

struct folio *optiblk_grab_folio(struct file *file, pgoff_t index, size_t bytes)
{
	return __filemap_get_folio(file->f_mapping, index,
				   FGP_LOCK | FGP_CREAT | FGP_NOWAIT | fgf_set_order(bytes),
				   mapping_gfp_mask(file->f_mapping));
}

#ifdef CONFIG_BUFFER_HEAD
static int same_block(struct inode *inode, sector_t block, struct buffer_head *head, int create)
{
	head->b_bdev = I_BDEV(inode);
	head->b_blocknr = block;
	set_buffer_mapped(head);
	return 0;
}
#endif

/* With buffer heads, the device's own read_folio would make one, and a bio, for each page. */
void optiblk_read_folio(struct file *file, struct folio *folio)
{
#ifdef CONFIG_BUFFER_HEAD
	mpage_read_folio(folio, same_block);
#else
	file->f_mapping->a_ops->read_folio(file, folio);
#endif
}

void optiblk_folio_put(struct folio *folio)
{
	folio_put(folio);
}

bool optiblk_folio_is_uptodate(struct folio *folio)
{
	return folio_test_uptodate(folio);
}

bool optiblk_folio_is_mapped(struct folio *folio)
{
	return folio_mapped(folio);
}

bool optiblk_folio_is_pinned(struct folio *folio)
{
	return folio_maybe_dma_pinned(folio);
}

u64 optiblk_folio_position(struct folio *folio)
{
	return folio_pos(folio);
}

size_t optiblk_folio_bytes(struct folio *folio)
{
	return folio_size(folio);
}

void *optiblk_map_folio(struct folio *folio, size_t offset)
{
	return kmap_local_folio(folio, offset);
}

/* Whether optiblk_map_folio() maps only one page. */
bool optiblk_folio_maps_by_page(struct folio *folio)
{
	return folio_test_partial_kmap(folio);
}

void optiblk_unmap(const void *address)
{
	kunmap_local(address);
}
