# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# What a computer without optiblk sees, and the notice inside a fresh mdt volume.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# loader CODE FILE: a boot image that makes QEMU exit with the status 2 * CODE + 1.
loader() { printf '\xb0%b\xe6\xf4' "\\x$1" >"$2"; }

# boots DEVICE STATUS
boots() {
	local status=0
	timeout 200 qemu-system-x86_64 -nodefaults -display none -no-reboot -m 16 -boot order=d,reboot-timeout=0 \
		-device isa-debug-exit,iobase=0xf4 -drive "file=$1,format=raw,media=cdrom" || status=$?
	equal "$status" "$2"
}

# shows DEVICE WORDS [FILE]...: the device mounts, with a text that has the words and with these files.
shows() {
	local file
	mkdir -p mnt
	mount -r "$1" mnt
	grep -F "$2" mnt/readme.txt
	equal "$(find mnt -type f ! -name 'optiblk-*' | wc -l)" $(($# - 1))
	for file in "${@:3}"; do
		cmp "$file" "mnt/$file"
	done
	umount mnt
}

# accepted DEVICE: other readers of ISO 9660 find the text, and have nothing to complain of.
accepted() {
	isoinfo -R -x /readme.txt -i "$1" 2>errors | grep optiblk
	isoinfo -d -i "$1" 2>>errors | grep 'Volume id: OPTIBLK'
	equal "$(<errors)" ""
	xorriso -return_with warning 32 -report_about warning -indev "$1" -find / -type f | grep readme.txt
}

test_a_disc_shows_the_notice_and_never_the_file_system_inside() {
	local media
	drive=$(optiblk null add)
	noise 70001 'A long, mixed Name.tar.gz'
	for media in cd-rw dvd+rw dvd+r; do
		optiblk null blank "$media" --media "$media" --size 32M
		optiblk null load "$drive" "$media"
		optiblk format "$drive" --include ./*.gz
		dev=$(optiblk attach "$drive")
		mkudffs "$dev" >/dev/null
		optiblk detach "$dev"
		optiblk null load "$drive" "$media"
		shows "$drive" 'optiblk attach' ./*.gz
		accepted "$drive"
		refused 'wrong fs type' mount -r -t udf "$drive" mnt
		refused 'cannot process' udfinfo "$drive"
	done
}

test_an_included_program_runs_from_the_disc() {
	drive_with dvd-ram --size 32M
	optiblk format "$drive" --include /usr/bin/busybox
	mkdir mnt
	mount -r "$drive" mnt
	equal "$(mnt/busybox echo runs)" runs
}

test_qemu_boots_the_disc_and_the_fresh_volume_and_the_image_can_be_changed() {
	loader 21 boot.img
	noise 5000 first
	drive_with dvd+rw --size 32M
	optiblk format "$drive" --boot boot.img --include first --notice-size 2M
	optiblk null load "$drive" disc.img
	shows "$drive" 'optiblk attach' boot.img first
	accepted "$drive"
	xorriso -indev "$drive" -report_el_torito plain | grep -E 'boot img : +1 +BIOS +y +none'
	boots "$drive" 67
	dev=$(optiblk attach "$drive")
	shows "$dev" 'needs a file system' boot.img
	optiblk detach "$dev"

	# This one is a floppy disk.
	loader 22 boot.img
	printf '\x55\xaa' | dd of=boot.img bs=1 seek=510 status=none
	truncate -s 1440K boot.img
	noise 3M large
	refused 'has room for 2048 KiB' optiblk notice "$drive" --include large
	optiblk notice "$drive" --boot boot.img
	optiblk null load "$drive" disc.img
	shows "$drive" 'optiblk attach' boot.img
	dev=$(optiblk attach "$drive")
	shows "$dev" 'needs a file system' boot.img
	boots "$dev" 69
	equal "$(drive_stat violations)" 0
}

test_a_write_once_disc_boots_too() {
	loader 23 boot.img
	drive_with bd-r --size 32M
	optiblk format "$drive" --boot boot.img
	optiblk null load "$drive" disc.img
	shows "$drive" 'optiblk attach' boot.img
	boots "$drive" 71
}

test_a_disc_of_each_layout_is_decoded_by_the_reader_that_lies_on_it() {
	local media
	noise 1M data
	mkdir mnt
	for media in dvd+r dvd+rw worm; do
		next_disc $media --size 24M
		optiblk format "$drive" --size 2M --label 'Café 2026'
		dev=$(optiblk attach "$drive")
		store data
		optiblk detach "$dev"
		optiblk null load "$drive" disc.img
		mount -r -t iso9660 "$drive" mnt
		grep 'Label: *Café 2026' mnt/readme.txt
		grep -E "Formatted: *$(date -u +%Y)-" mnt/readme.txt
		grep -x '# Disc format' mnt/optiblk-format.txt
		head -c 24M disc.img >sectors
		python3 mnt/optiblk-reader.py sectors volume >volume.img
		cmp -n 1M volume.img data
		umount mnt
	done
}
