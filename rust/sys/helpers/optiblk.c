// SPDX-License-Identifier: GPL-2.0
/* The helpers of optiblk.ko, as one object. */

#include "block.c"
#include "cdrom.c"
#include "configfs.c"
#include "folio.c"
#include "power.c"
#include "wait.c"
#include "worker.c"
