// SPDX-License-Identifier: GPL-2.0
/* Macros and inline functions for block/folio.rs. */

#include <linux/highmem.h>
#include <linux/pagemap.h>

#include "forward.h"

const fgf_t optiblk_folio_locked = FGP_LOCK | FGP_ACCESSED;
const fgf_t optiblk_folio_no_wait = FGP_NOWAIT;

FORWARD(struct folio *, get_folio, struct file *file, pgoff_t index, fgf_t flags)
{
	return __filemap_get_folio(file->f_mapping, index, flags, 0);
}

FORWARD(void, folio_put, struct folio *folio)
{
	folio_put(folio);
}

FORWARD(bool, folio_is_uptodate, struct folio *folio)
{
	return folio_test_uptodate(folio);
}

FORWARD(bool, folio_is_mapped, struct folio *folio)
{
	return folio_mapped(folio);
}

FORWARD(bool, folio_is_pinned, struct folio *folio)
{
	return folio_maybe_dma_pinned(folio);
}

FORWARD(u64, folio_position, struct folio *folio)
{
	return folio_pos(folio);
}

FORWARD(size_t, folio_bytes, struct folio *folio)
{
	return folio_size(folio);
}

FORWARD(void *, map_folio, struct folio *folio, size_t offset)
{
	return kmap_local_folio(folio, offset);
}

FORWARD(void, unmap, const void *address)
{
	kunmap_local(address);
}
