# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# A guest with Debian 13's own kernel, which cannot load the modules. `before` has left module.img in the
# shared folder, and `after` reads what this guest adds to that disc.
# shellcheck source=tools/testing/guest/emulators.sh
. "${BASH_SOURCE%/*}/../../emulators.sh"

# everyday_use COMMAND...: formats $drive and mounts it twice. The command runs during the first mount.
everyday_use() {
	[[ ! -d /sys/module/optiblk ]]
	noise 3M data
	optiblk format "$drive" --mkfs ext4 --label photos
	mount_disc 2>said
	equal "$(wc -l <said)" 1
	grep 'a process serves the disc through nbd' said
	cp data mnt
	"$@"
	umount mnt
	nothing_attached
	mount_disc
	cmp data mnt/data
	umount mnt
}

test_a_disk_is_formatted_mounted_marked_and_mounted_again() {
	drive=/dev/vda
	everyday_use optiblk mark "$drive" first
	optiblk history "$drive" | grep first
	mount_disc -o at=first
	cmp data mnt/data
}

test_tcmu_runners_dvd_ram_is_formatted_mounted_and_mounted_again() {
	start_tcmu_runner
	everyday_use is layout mdt
}

test_a_disc_of_the_module_is_continued_and_published() {
	drive=/run/share/module.img
	mount_disc
	cmp /run/share/ours mnt/module
	cp /run/share/a mnt/server
	optiblk mark "$drive" continued
	umount mnt
	optiblk publish "$drive" | grep 'published point'
}

test_a_user_without_root_is_told_of_serve() {
	truncate -s 32M image
	optiblk format image 2>said
	grep 'a log never gives room back.*--layout mdt' said
	refused 'run this as root.*optiblk serve' setpriv --reuid 65534 optiblk attach image
}
