# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The links, properties and events that udev gets.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# points LINK DEVICE
points() { [[ $(realpath "/dev/disk/$1") == "$2" ]]; }

# Has udev look at the disc in $drive, as it does when one is put in.
probed() { udevadm trigger --settle "$drive"; }

test_links_point_at_the_present_and_never_at_the_drive_or_the_past() {
	local uuid=01234567-89ab-cdef-0123-456789abcdef past
	with_rules
	volume_on dvd+r --size 64M
	mkfs.ext4 -q -L photos -U $uuid "$dev"
	eventually 30 points by-label/photos "$dev"
	points by-uuid/$uuid "$dev"
	optiblk mark /dev/disk/by-uuid/$uuid first
	past=$(optiblk attach /dev/disk/by-label/photos --at first)
	equal "$(property "$past" OPTIBLK_PAST) $(property "$past" DEVLINKS)" '1 '
	optiblk detach /dev/disk/by-label/photos
	udevadm settle
	[[ ! -e /dev/disk/by-label/photos ]]
	optiblk detach "$past"

	genisoimage -quiet -V PRESSED -o pressed.iso /src/samples
	optiblk null load "$drive" pressed.iso
	probed
	points by-label/PRESSED "$drive"
	dev=$(optiblk attach /dev/disk/by-label/PRESSED)
	eventually 30 points by-label/PRESSED "$dev"
	probed
	points by-label/PRESSED "$dev"
	optiblk detach "$dev"
	eventually 30 points by-label/PRESSED "$drive"
}

test_links_follow_the_last_session_and_partitions() {
	with_rules
	drive_with dvd+r --size 64M
	xorriso -dev "$drive" -volid FIRST -map /src/samples /a -commit -volid SECOND -map /src/README.md /b 2>/dev/null
	optiblk null load "$drive" disc.img
	dev=$(optiblk attach "$drive")
	equal "$(property "$dev" ID_FS_LABEL)" SECOND
	optiblk detach "$dev"

	next_disc dvd+rw --size 64M
	optiblk format "$drive"
	dev=$(optiblk attach "$drive")
	printf 'label: gpt\nname=inner\n' | sfdisk -q --lock --wipe always "$dev"
	eventually 30 points by-partlabel/inner "${dev}p1"
}

test_desktops_are_told_to_leave_only_notice_volumes_alone() {
	with_rules
	volume_on dvd+rw --size 64M
	equal "$(property "$dev" ID_FS_LABEL) $(property "$dev" UDISKS_IGNORE)" 'OPTIBLK_EMPTY 1'
	optiblk detach "$dev"
	optiblk null load "$drive" disc.img
	probed
	equal "$(property "$drive" UDISKS_AUTO) $(property "$drive" UDISKS_IGNORE)" '0 1'
	genisoimage -quiet -V OPTIBLK -o pressed.iso /src/samples
	optiblk null load "$drive" pressed.iso
	probed
	equal "$(property "$drive" ID_FS_LABEL) $(property "$drive" UDISKS_IGNORE)" 'OPTIBLK '
}

events() { [[ $(sed -n 's/^OPTIBLK_STATE=//p' events | xargs) == "$1" ]]; }

test_low_room_and_turning_read_only_raise_one_uevent_each() {
	stdbuf -oL udevadm monitor --kernel --property >events &
	eventually 10 test -s events
	truncate -s 32M image
	optiblk format image
	dev=$(optiblk attach image --read-only)
	sleep 1
	optiblk detach "$dev"
	dev=$(optiblk attach image)
	noise 1M data
	until is state low; do store data conv=fsync; done
	eventually 10 events low
	while store data conv=fsync; do :; done
	eventually 10 events 'low full'
	optiblk detach "$dev"

	volume_on dvd+r --size 64M
	optiblk null damage disc.img --sectors 1024-32000 --kind unwritable
	while store data conv=fsync; do :; done
	eventually 10 events 'low full read-only'
	sleep 2
	events 'low full read-only'
	equal "$(grep -B 3 OPTIBLK_STATE=read-only events | grep -cE "^(ACTION=change|DEVPATH=.*/${dev##*/})\$")" 2
	kill $!
}
