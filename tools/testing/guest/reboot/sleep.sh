# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# A suspend to RAM with a drive behind libata, which resets the drive and swallows its unit attentions.
# The third CD-ROM on ATA has /run/share/first. It gets that disc again during the first suspend, and
# /run/share/second during the next.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/../lib.sh"

# The firmware does not restore the address of the chipset's power registers on resume. Without the
# address, the machine ignores a further suspend and the request to power off.
suspend_to_ram() {
	local chipset=/sys/bus/pci/devices/0000:00:1f.0/config
	dd if=$chipset of=registers bs=4 skip=16 count=2 status=none
	echo deep >/sys/power/mem_sleep
	echo mem >/sys/power/state
	dd if=registers of=$chipset bs=4 seek=16 conv=notrunc status=none
}

# Prints the next 64 KiB of descriptor 3.
read_on() { dd bs=64K count=1 iflag=direct status=none <&3; }

# Tries to eject the disc past the driver.
assert_locked() {
	local device
	device=$(realpath "/sys/block/${drive##*/}/device")
	refused 'eject failed|removal prevented' sg_raw "/dev/bsg/${device##*/}" 1b 00 00 00 02 00
}

test_a_disc_that_is_swapped_during_a_suspend_is_never_read_as_the_old_disc() {
	local node
	modprobe ahci
	node=$(eventually 30 compgen -G '/sys/class/ata_port/ata3/device/host*/target*/*/block/*')
	drive=/dev/${node##*/}
	udevadm settle
	dev=$(optiblk attach "$drive")
	exec 3<"$dev"
	read_on | cmp -n 64K - /run/share/first

	suspend_to_ram
	read_on | cmp -n 64K -i 0:64K - /run/share/first
	# The status waits for a look at the drive.
	is layout plain
	assert_locked

	suspend_to_ram
	read_on >after || true
	[[ ! -s after ]] || cmp -n 64K -i 0:128K after /run/share/second
	exec 3<&-
	stored /run/share/second
}
