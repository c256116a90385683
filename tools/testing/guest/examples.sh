# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The examples of the manual, as they stand there. Each page that has any has a test of its name.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# blocks PAGE LANGUAGE: prints them, less the lines that build or install, which run outside a guest.
blocks() {
	local page=/src/Documentation/$1.md
	[[ $1 != readme ]] || page=/src/README.md
	sed -n "/^\`\`\`$2\$/,/^\`\`\`\$/{/^\`\`\`/!p}" "$page" | sed -E '/^([^ ]* [^ ]*; )?(make|apt|cargo|dkms|tools\/vm) /d'
}

# examples PAGE: runs them in order, with $drive as /dev/sr0 and the scratch disk as /dev/sdb3.
examples() {
	equal "${drive-/dev/sr0}" /dev/sr0
	blank_disk
	ln -s vda /dev/sdb3
	trap 'rm /dev/sdb3' EXIT
	mkdir -p photos
	echo picture >photos/first
	HOME=$PWD bash -ex <(blocks "$1" sh)
}

test_every_page_is_run() {
	local page
	for page in /src/Documentation/*.md; do
		page=$(basename "$page" .md)
		[[ -z $(blocks "$page" sh) ]] || declare -F "test_${page//-/_}" || fail "no test runs $page.md"
	done
}

test_readme() {
	drive_with dvd+r --size 64M
	examples readme
	equal "$(debugfs -R 'cat photos/first' photos.img)" picture
}

test_backup() {
	drive_with bd-r --size 64M
	OPTIBLK_CATALOG=$PWD/catalog examples backup
	diff -r photos restored
}

test_guide() {
	drive_with bd-r --size 64M
	optiblk null blank stick.img --media dvd+rw --size 64M
	optiblk null load "$(optiblk null add)" stick.img
	examples guide
	equal "$(<first) $(optiblk cache status /dev/vda --json | jq '.discs | length')" 'picture 1'
}

test_use() {
	drive_with bd-r --size 64M
	examples use
	mount -t optiblk "$drive" /mnt
	diff -r photos /mnt/photos
}

test_system() {
	with_rules
	drive_with dvd+r --size 64M
	optiblk format "$drive" --mkfs ext4
	blocks system fstab >mounts
	blocks system ini >optiblk.conf
	LIBMOUNT_FSTAB=$PWD/mounts OPTIBLK_CONFIG=$PWD/optiblk.conf examples system
	equal "$(optiblk cache status /dev/vda --json | jq '.discs | length') $(optiblk status --json)" '1 []'
	blocks system udev >example.rules
	udevadm verify --resolve-names=never example.rules
}

test_cache() {
	player
	examples cache
	dev=$drive
	is cached_bytes $((4 << 20))
}

test_configfs() {
	drive_with dvd+r --size 64M
	optiblk format "$drive" --mkfs ext4
	examples configfs
	[[ -d /mnt/lost+found ]]
}

test_drives() {
	drive_with dvd+r --size 128M
	ln -s /src/samples .
	examples drives <<<yes
	equal "$(tail -n 1 report.txt)" 'result: passed'
}

test_publish() {
	mounted_disc dvd+r 64M ext4
	echo picture >mnt/first
	umount mnt
	examples publish
	equal "$(7z x -so photos.udf first)" picture
}

test_parity() {
	mounted_disc dvd+r 64M ext4
	echo picture >mnt/first
	umount mnt
	examples parity
	mount -r -t optiblk photos.iso mnt
	equal "$(<mnt/first)" picture
}

test_history() {
	drive_with dvd+r --size 64M
	optiblk format "$drive" --mkfs ext4
	mount -t optiblk "$drive" /mnt
	mkdir /mnt/old
	echo letter >/mnt/file
	examples history
	equal "$(</mnt/old/file)" letter
}

test_notice() {
	drive_with dvd+rw --size 128M
	noise 1440K rescue.img
	echo notes | tee notes.txt >manual.pdf
	examples notice
	optiblk null load "$drive" disc.img
	equal "$(contents "$drive" | grep '^\./' | xargs)" './manual.pdf ./optiblk-format.txt ./optiblk-reader.py ./readme.txt'
}

test_null_drive() {
	examples null-drive | grep 'Mounted Media: .*DVD+R'
}

test_rewritable() {
	drive_with cd-rw --size 64M
	examples rewritable
	equal "$(blkid -p -o value -s TYPE /dev/optiblk0)" udf
}

test_userspace() {
	drive_with dvd+r --size 64M
	mkdir -p tree/2026
	echo picture >tree/2026/beach.jpg
	truncate -s 32M photos.img
	optiblk format photos.img
	dev=$(optiblk attach photos.img)
	mkfs.ext4 -q -d tree "$dev"
	optiblk detach "$dev"
	examples userspace
	equal "$(<beach.jpg)" picture
}

test_worm() {
	drive_with worm --size 64M
	echo deed >records
	examples worm
	equal "$(tar -xOf /dev/optiblk0)" deed
}
