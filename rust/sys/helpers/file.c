// SPDX-License-Identifier: GPL-2.0

#include <linux/fs.h>

#include "forward.h"

FORWARD(bool, file_is_regular, struct file *file)
{
	return S_ISREG(file_inode(file)->i_mode);
}

FORWARD(loff_t, file_size, struct file *file)
{
	return i_size_read(file_inode(file));
}
