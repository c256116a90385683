# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# What format, attach and status accept, refuse and say.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# untouched FILE PATTERN COMMAND...: the command is refused, and changes no byte of the file.
untouched() {
	local before
	before=$(cksum <"$1")
	refused "${@:2}"
	equal "$(cksum <"$1")" "$before"
}

test_c4_format_refuses_what_is_in_use_or_holds_data() {
	local loop
	modprobe loop
	truncate -s 20M image
	loop=$(losetup -f --show image)
	mkfs.ext4 -q "$loop"
	untouched image 'holds data \(ext4\).*--force' optiblk format "$loop"
	untouched image "in use by $loop" optiblk format --force image
	mkdir mnt
	mount -r "$loop" mnt
	untouched image 'in use' optiblk format --force "$loop"
	untouched image 'no such file' optiblk format --label "$loop" backup
	refused 'no drive, block device or image' optiblk format mnt
	umount mnt

	blkdiscard -f "$loop"
	echo ',' | sfdisk -q --no-reread --no-tell-kernel "$loop"
	untouched image 'dos partition table' optiblk format "$loop"
	blkdiscard -f "$loop"
	echo 'only this' | dd of="$loop" bs=1M seek=19 status=none conv=fsync
	untouched image 'holds data' optiblk format "$loop"

	printf '0 40000 linear %s 0\n40000 960 error\n' "$loop" | dmsetup create torn
	untouched image 'cannot be probed' optiblk format --force /dev/mapper/torn
	dmsetup remove --retry torn
	blockdev --setro "$loop"
	untouched image 'read-only|not permitted' optiblk format --force "$loop"
	blockdev --setrw "$loop"

	optiblk format --force "$loop"
	untouched image 'an optiblk volume' optiblk format "$loop"
	dev=$(optiblk attach "$loop")
	untouched image "attached as $dev" optiblk format --force "$loop"
	untouched image "attached as $dev" optiblk attach "$loop"
	untouched image "attached as $dev" optiblk attach image
}

test_format_checks_discs_and_options() {
	drive=$(optiblk null add)
	refused 'no disc' optiblk format "$drive"
	noise 1M pressed
	optiblk null load "$drive" pressed
	refused 'pressed disc cannot be written' optiblk format --force "$drive"
	drive_with bd-r --size 32M
	refused 'size must be' optiblk format "$drive" --size 1G
	refused 'at most 64 bytes' optiblk format "$drive" --label "$(seq -s '' 50)"
	refused 'possible values: log' optiblk format "$drive" --layout none
	refused 'disc has 16384' optiblk format "$drive" --avoid 20000
	refused "loaded in $drive" optiblk format disc.img
	equal "$(drive_stat sectors_written)" 0
	optiblk format "$drive" --layout log --size 10M --label 'Fotos für Oma'
	untouched disc.img 'an optiblk volume' optiblk format "$drive"
	dev=$drive
	equal "$(field device) $(field size_bytes) $(field label) $(field medium)" "null 10485760 Fotos für Oma BD-R"
	optiblk format "$drive" --force
	equal "$(field label)" ""
	equal "$(drive_stat violations)" 0
}

test_attach_names_blank_truncated_and_newer_discs_and_writes_none() {
	local sector
	drive_with dvd+r --size 16M
	untouched disc.img 'is blank' optiblk attach "$drive"
	truncate -s 16M image
	untouched image 'is blank' optiblk attach image
	cp image foreign
	mkfs.ext4 -q foreign
	cp foreign before
	dev=$(optiblk attach foreign)
	refused 'read-only' store image
	optiblk detach "$dev"
	cmp foreign before

	optiblk format image
	head -c 15M image >short
	untouched short 'is truncated' optiblk attach short
	for sector in 32 64 96 128 160 192 224; do
		printf '\2' | dd of=image bs=1 seek=$((sector * 2048 + 2016)) conv=notrunc status=none
	done
	untouched image 'newer format version 2' optiblk attach image
	refused 'newer format version 2' optiblk status image

	optiblk format "$drive"
	head -c 12M disc.img >short
	optiblk null load "$drive" short
	refused 'is truncated' optiblk attach "$drive"
	refused 'null load' optiblk attach disc.img
	equal "$(find /sys/kernel/config/optiblk -mindepth 1)" ""
	eventually 10 no_loops
}

test_read_only_attach_and_status_write_nothing() {
	volume_on dvd+r --size 32M
	noise 1M data
	store data
	optiblk status | grep "^$dev on $drive (DVD+R)"
	optiblk null fault "$drive" power-cut
	optiblk detach "$dev"
	optiblk null load "$drive" disc.img
	cp --sparse=always disc.img before.img
	optiblk status "$drive" | grep '1.0 MiB hold data'
	optiblk status before.img | grep 'not attached'
	dev=$(optiblk attach "$drive" --read-only)
	stored data
	refused 'not permitted|read-only' store data
	optiblk detach "$dev"
	cmp disc.img before.img
}

probe() { timeout 60 blkid --probe --output value --match-tag TYPE "$1" || (($? == 2)) || echo failed; }

test_d10_probes_see_the_notice_and_never_the_file_system() {
	drive=$(optiblk null add)
	equal "$(probe "$drive")" ""
	drive_with dvd+r --size 64M
	equal "$(probe "$drive")" ""
	blank_disk
	mkdir mnt
	for target in "$drive" /dev/vda; do
		optiblk format "$target"
		dev=$(optiblk attach "$target")
		equal "$(probe "$dev")" ""
		mkfs.ext4 -q "$dev"
		equal "$(probe "$dev")" ext4
		[[ ! $(probe "$target") =~ ext4|failed ]]
		optiblk detach "$dev"
		optiblk null load "$drive" disc.img
		equal "$(probe "$target")" iso9660
		udevadm trigger --settle "$target"
		udevadm info "$target" | grep -x 'E: ID_FS_LABEL=OPTIBLK'
		mount -r "$target" mnt
		grep 'optiblk attach' mnt/readme.txt
		refused 'in use' optiblk attach "$target"
		umount mnt
	done
}

test_a_user_formats_an_image_while_root_has_drives_and_devices() {
	volume_on dvd+r --size 64M
	truncate -s 16M image
	chmod a+w image
	setpriv --reuid 1000 optiblk format image
	refused 'run this as root' setpriv --reuid 1000 optiblk attach image
}
