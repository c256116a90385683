// SPDX-License-Identifier: GPL-2.0
/* The host template, and the fields of hosts and commands, for scsi_host.rs. */

#include <linux/module.h>
#include <scsi/scsi_cmnd.h>
#include <scsi/scsi_device.h>
#include <scsi/scsi_host.h>

#include "helpers.h"

static enum scsi_qc_status queue(struct Scsi_Host *host, struct scsi_cmnd *cmd)
{
	optiblk_port_queue(shost_priv(host), cmd);
	return 0;
}

static int abort_command(struct scsi_cmnd *cmd)
{
	optiblk_port_abort(shost_priv(cmd->device->host), cmd);
	return SUCCESS;
}

static int reset_device(struct scsi_cmnd *cmd)
{
	optiblk_port_reset(shost_priv(cmd->device->host));
	return SUCCESS;
}

static const struct scsi_host_template host_template = {
	.module			= THIS_MODULE,
	.name			= "optinull",
	.proc_name		= "optinull",
	.queuecommand		= queue,
	.queuecommand_may_block	= 1,
	.eh_abort_handler	= abort_command,
	.eh_device_reset_handler = reset_device,
	/* The stage before it passes over a device that is being deleted. */
	.eh_target_reset_handler = reset_device,
	.can_queue		= 1,
	.cmd_per_lun		= 1,
	.this_id		= -1,
	.sg_tablesize		= SG_MAX_SEGMENTS,
};

struct Scsi_Host *optiblk_host_alloc(int private_bytes)
{
	return scsi_host_alloc(&host_template, private_bytes);
}

int optiblk_host_add(struct Scsi_Host *host, unsigned int max_bytes)
{
	host->max_id = 1;
	host->max_lun = 1;
	host->max_sectors = max_bytes >> SECTOR_SHIFT;
	return scsi_add_host(host, NULL);
}

struct optiblk_port *optiblk_host_port(struct Scsi_Host *host)
{
	return shost_priv(host);
}

unsigned int optiblk_host_number(struct Scsi_Host *host)
{
	return host->host_no;
}

const u8 *optiblk_command_cdb(struct scsi_cmnd *cmd, size_t *len)
{
	*len = cmd->cmd_len;
	return cmd->cmnd;
}

bool optiblk_command_writes(struct scsi_cmnd *cmd)
{
	return cmd->sc_data_direction == DMA_TO_DEVICE;
}

size_t optiblk_command_bytes(struct scsi_cmnd *cmd)
{
	return scsi_bufflen(cmd);
}

void optiblk_command_copy_out(struct scsi_cmnd *cmd, u8 *buf, size_t len)
{
	scsi_sg_copy_to_buffer(cmd, buf, len);
}

void optiblk_command_copy_in(struct scsi_cmnd *cmd, const u8 *buf, size_t len)
{
	scsi_sg_copy_from_buffer(cmd, buf, len);
}

void optiblk_command_set_sense(struct scsi_cmnd *cmd, const u8 *sense, size_t len)
{
	memcpy_and_pad(cmd->sense_buffer, SCSI_SENSE_BUFFERSIZE, sense, len, 0);
}

void optiblk_command_done(struct scsi_cmnd *cmd, u8 host_byte, u8 status, size_t residue)
{
	cmd->result = host_byte << 16 | status;
	scsi_set_resid(cmd, residue);
	scsi_done(cmd);
}
