# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# mount(8), fstab, and the default cache.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

test_mount_attaches_and_umount_detaches() {
	local written
	with_rules
	drive_with dvd+r --size 64M
	mkdir mnt other
	refused 'is blank' mount -t optiblk "$drive" mnt
	optiblk format "$drive"
	refused 'has no file system' mount -t optiblk "$drive" mnt
	optiblk format "$drive" --force --mkfs ext4
	refused "invalid value 'maybe' for 'verify" mount -t optiblk -o verify=maybe "$drive" mnt
	refused 'not mounted' mount -t optiblk -o nonsense "$drive" mnt
	refused 'does not exist' mount -t optiblk "$drive" missing
	nothing_attached

	mount -t optiblk -o verify=off,nosuid "$drive" mnt
	dev=$(findmnt -no SOURCE mnt)
	is verify false
	findmnt -no OPTIONS mnt | grep '^rw,nosuid,noatime'
	echo first >mnt/file
	optiblk mark "$drive" first
	echo second >mnt/file
	mount -t optiblk -o at=first "$drive" other
	equal "$(cat other/file mnt/file | xargs)" 'first second'
	umount other
	exec 3<mnt/file
	refused 'busy' umount mnt
	exec 3<&-
	umount "$dev"
	nothing_attached

	written=$(drive_stat sectors_written)
	mount -r -t optiblk.ext4 "$drive" mnt
	equal "$(<mnt/file) $(field notice) $(field state)" 'second null read-only'
	mount --bind mnt other
	umount mnt 2>said
	grep "optiblk detach $dev" said
	refused 'is mounted on .*other already' mount -t optiblk "$dev" mnt
	umount other
	optiblk detach "$dev"
	equal "$(drive_stat sectors_written)" "$written"
}

test_fstab_mounts_by_link_and_a_read_only_mount_never_writes() {
	local link=$PWD/link written
	drive_with dvd+r --size 64M
	optiblk format "$drive" --mkfs ext4
	ln -s "$drive" link
	mkdir mnt
	echo "$link $PWD/mnt optiblk nofail,x-gvfs-hide,buffer=4M,commit=60 0 0" >fstab
	export LIBMOUNT_FSTAB=$PWD/fstab
	mount -a
	mount -a
	equal "$(findmnt -no OPTIONS mnt)" rw,noatime,commit=60,stripe=16
	mount -o remount,ro mnt
	refused 'read-only' touch mnt/file
	mount -o remount,rw mnt
	echo kept >mnt/file
	sync mnt/file mnt
	optiblk null fault "$link" power-cut
	refused 'is detached, but' umount mnt
	nothing_attached

	optiblk null load "$link" disc.img
	written=$(drive_stat sectors_written)
	mount -r mnt
	equal "$(<mnt/file)" kept
	umount mnt
	mount -o ro,volatile mnt
	equal "$(<mnt/file)" kept
	umount mnt
	equal "$(drive_stat sectors_written)" "$written"
	optiblk null eject "$link"
	refused 'not mounted: .*no disc' mount mnt
	nothing_attached
}

test_format_makes_each_file_system_or_leaves_the_disc_blank() {
	local pair media type label
	mkdir mnt
	drive_with dvd+r --size 64M
	mount --bind /dev/null /usr/sbin/mkfs.xfs
	optiblk format "$drive" --mkfs xfs 2>said || true
	umount /usr/sbin/mkfs.xfs
	grep 'no mkfs.xfs: install xfsprogs' said
	refused 'XFS needs 300.* MiB, and the volume would have' optiblk format "$drive" --mkfs xfs
	refused 'needs --overwrite relocate' optiblk format "$drive" --mkfs ext4 --overwrite refuse
	equal "$(drive_stat sectors_written)" 0
	for pair in dvd+r:xfs:Urlaub_in_Lu dvd+rw:udf:Urlaub_in_Luzer worm:ext4:Urlaub_in_Luzern cd-r:vfat:Urlaub_in_L; do
		IFS=: read -r media type label <<<"$pair"
		next_disc "$media" --size 400M
		optiblk format "$drive" --mkfs "$type" --label Urlaub_in_Luzern_2026 | grep ", with $type"
		mount -t optiblk "$drive" mnt
		touch mnt/file
		equal "$(findmnt -no FSTYPE,LABEL mnt | xargs)" "$type $label"
		umount mnt
	done
	nothing_attached
}

test_the_configured_cache_is_the_default_and_never_in_the_way() {
	export OPTIBLK_CONFIG=$PWD/optiblk.conf
	new_cache
	player
	printf '\xef\xbb\xbf# Mine\r\nCACHE = /DEV/VDA\r\n' >optiblk.conf
	dev=$(optiblk attach "$drive" --bypass never)
	stored data
	equal "$(fields cache cache_state) $(fetched data)" '/dev/vda active 0'
	optiblk detach "$dev"
	equal "$(optiblk cache status --json | jq -r .partition)" /dev/vda
	dev=$(optiblk attach "$drive" --no-cache)
	is cache null
	optiblk detach "$dev"

	echo 'cache = /dev/disk/by-id/unplugged' >optiblk.conf
	dev=$(optiblk attach "$drive" 2>said)
	grep 'without the configured cache: .*/dev/disk/by-id/unplugged: no such file' said
	stored data
	optiblk detach "$dev"
	echo 'cache = /dev/vda' >optiblk.conf
	dmsetup create holder --table '0 8 linear /dev/vda 0'
	dev=$(optiblk attach "$drive" 2>said)
	grep 'without the configured cache: .*in use' said
	optiblk detach "$dev"
	echo 'cach = /dev/vda' >optiblk.conf
	refused 'optiblk.conf: line 1: there is no setting "cach"' optiblk attach "$drive"
}
