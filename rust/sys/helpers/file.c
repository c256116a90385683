// SPDX-License-Identifier: GPL-2.0
/* Macros and inline functions for file.rs. */

#include <linux/fs.h>

#include "helpers.h"

bool optiblk_file_is_regular(struct file *file)
{
	return S_ISREG(file_inode(file)->i_mode);
}

loff_t optiblk_file_size(struct file *file)
{
	return i_size_read(file_inode(file));
}
