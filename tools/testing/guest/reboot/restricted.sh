# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# A guest that was booted with bdev_allow_write_mounted=0. As with CONFIG_BLK_DEV_WRITE_MOUNTED=n, the
# kernel refuses to open a mounted or attached device for writing, even to the driver that holds it.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/../lib.sh"

# open_for_writing DEVICE
open_for_writing() { dd if=/dev/null of="$1" conv=notrunc,nocreat oflag=nonblock status=none; }

test_the_present_attaches_for_writing_beside_a_point() {
	local target past
	noise 1M old
	noise 1M new
	drive_with dvd+r --size 32M
	truncate -s 32M image
	modprobe loop
	for target in "$drive" "$(losetup --find --show image)"; do
		optiblk format "$target"
		dev=$(optiblk attach "$target")
		store old conv=fsync
		optiblk detach "$dev"

		past=$(optiblk attach "$target" --at now)
		refused 'busy' open_for_writing "$target"
		dev=$(optiblk attach "$target")
		store new conv=fsync
		dev=$past stored old
		optiblk detach "$past"
		refused 'busy' open_for_writing "$target"
		optiblk detach "$dev"

		dev=$(optiblk attach "$target")
		stored new
		optiblk detach "$dev"
	done
}

test_a_write_protected_target_stays_read_only_beside_a_point() {
	local target
	noise 1M old
	truncate -s 32M image
	optiblk format image
	dev=$(optiblk attach image)
	store old conv=fsync
	optiblk detach "$dev"
	target=$(losetup --find --show --read-only image)
	optiblk attach "$target" --at now
	dev=$(optiblk attach "$target")
	equal "$(field state) $(blockdev --getro "$dev")" 'read-only 1'
	stored old
}
