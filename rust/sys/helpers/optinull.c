// SPDX-License-Identifier: GPL-2.0
/* The helpers of optinull.ko, as one object. */

#include "configfs.c"
#include "file.c"
#include "scsi_host.c"
#include "worker.c"
