# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# A guest with the cache that `before` has left as its last disk, and with each image of
# /run/share/images as a disk and as a CD-ROM of QEMU's. The last two CD-ROMs on SCSI have its mdt disc
# and its sealed one. The two on ATA have the sealed one and ipxe.iso.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/../lib.sh"

disks=(/dev/vd?)
cache=${disks[-1]}

test_c11_the_cache_is_warm_after_a_power_cut_and_under_another_name() {
	local name before
	[[ $cache != /dev/vda ]]
	drive=$(optiblk null add)
	dev=$(optiblk attach "$drive" --cache "$cache")
	# udev's own reads of each new disc would count too.
	echo 'KERNEL=="sr*", ENV{UDEV_DISABLE_PERSISTENT_STORAGE_RULES_FLAG}="1"' >/run/udev/rules.d/10-quiet.rules
	udevadm control --reload
	for name in a:a disc.img:ours b:b; do
		before=$(optiblk null stats "$drive" --json)
		optiblk null load "$drive" "/run/share/${name%:*}"
		stored "/run/share/${name#*:}"
		equal "$(field misses)" 0
		optiblk null stats "$drive" --json | jq -e --argjson before "$before" --argjson checks "$(field spot_checks)" \
			'.seeks - $before.seeks <= 8 + $checks + 1 and .sectors_read - $before.sectors_read <= 300 + 16 * ($checks + 1)'
	done
}

test_the_module_continues_a_disc_that_a_server_on_debians_own_kernel_has_written() {
	drive=$(optiblk null add)
	optiblk null load "$drive" /run/share/module.img
	mount_disc
	cmp /run/share/ours mnt/module
	cmp /run/share/a mnt/server
	cp /run/share/b mnt/again
	umount mnt
	optiblk history "$drive" | grep continued
	optiblk check "$drive"
}

# qemu_drive INDEX
qemu_drive() { echo "/dev/$(basename /sys/bus/virtio/drivers/virtio_scsi/virtio*/host*/target*:0:"$1"/*/block/*)"; }

test_an_mdt_disc_is_read_only_in_a_drive_that_cannot_write() {
	local images=(/run/share/images/*)
	dev=$(optiblk attach "$(qemu_drive ${#images[@]})")
	equal "$(fields layout state replaced_sectors) $(blockdev --getro "$dev")" "mdt read-only 1 1"
	stored /run/share/ours
}

test_a_sealed_image_and_a_plain_one_open_in_qemus_drives() {
	local images=(/run/share/images/*) ata target
	modprobe ahci
	eventually 30 test -e /sys/class/ata_port/ata2/device/host*/target*/*/block
	udevadm settle
	ata=(/sys/class/ata_port/ata[12]/device/host*/target*/*/block/*)
	for target in "$(qemu_drive $((${#images[@]} + 1)))" "/dev/${ata[0]##*/}"; do
		dev=$(optiblk attach "$target")
		equal "$(fields layout reason)" 'log the disc is sealed'
		stored /run/share/ours
		optiblk detach "$dev"
		contents "$target" | grep readme.txt
	done
	dev=$(optiblk attach "/dev/${ata[1]##*/}")
	is layout plain
	stored /run/share/images/ipxe.iso
}

test_a_shutdown_has_saved_what_was_buffered() {
	drive=$(optiblk null add)
	optiblk null load "$drive" /run/share/last/disc.img
	dev=$(optiblk attach "$drive")
	stored /run/share/ours
}

files() { contents "$@" 2>/dev/null || echo "does not mount"; }

# exact IMAGE: $dev has the image's bytes, from the drive and then from the cache alone.
exact() {
	local misses
	stored "$1"
	misses=$(field misses)
	stored "$1"
	equal "$(fields layout misses)" "plain $misses"
}

test_images_on_the_null_drive() {
	local image starts mounted=0
	drive=$(optiblk null add)
	for image in /run/share/images/*; do
		cp "$image" disc
		if [[ $image == *.bin ]]; then
			refused 'raw 2352-byte' optiblk null load "$drive" disc
			continue
		fi
		starts=$(sed -n 's/.*-multi-\([0-9-]*\)-.*/\1/p' <<<"$image" | tr - ,)
		[[ -z $starts ]] || optiblk null sessions disc --starts "$starts"
		optiblk null load "$drive" disc
		files "$drive" >wanted
		[[ -z $starts ]] || files "$drive" -t iso9660 -o session=2 >second

		dev=$(optiblk attach "$drive" --cache "$cache")
		exact "$image"
		files "$dev" | diff wanted -
		if [[ -n $starts ]]; then
			equal "$(field last_session)" "${starts##*,}"
			grep -x . wanted
			files "$dev" -t iso9660 -o session=2 | diff second -
		fi
		optiblk detach "$dev"
		rm disc
		[[ $(<wanted) == "does not mount" ]] || mounted=$((mounted + 1))
	done
	# The images of hard disks have other sectors, and an optical drive cannot mount them all.
	holds "$mounted >= $(find /run/share/images -type f ! -name '*-hdd-*' ! -name '*.bin' | wc -l)"
}

test_images_on_qemus_cdrom_and_on_virtio() {
	local images=(/run/share/images/*) index image cdrom mounted=0
	for index in "${!images[@]}"; do
		image=${images[index]}
		cdrom=$(qemu_drive "$index")
		files "$cdrom" >wanted
		# QEMU leaves out a last sector that is short.
		head -c "$(($(stat -c %s "$image") & ~2047))" "$image" >sectors
		dev=$(optiblk attach "$cdrom" --cache "$cache")
		exact sectors
		files "$dev" | diff wanted -
		optiblk detach "$dev"

		dev=$(optiblk attach "${disks[index]}" --cache "$cache")
		exact "$image"
		files "$dev" | diff wanted -
		optiblk detach "$dev"
		[[ $(<wanted) == "does not mount" ]] || mounted=$((mounted + 1))
	done
	holds "$mounted > 0"
}
