# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The commands as a newcomer gives them, and the advice that a newcomer gets.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

is_empty() { equal "$(member medium optiblk probe "$drive" --json)" null; }

# corpus NAME: unpacks an image of the corpus as ./NAME.
corpus() {
	[[ -n ${OPTIBLK_CORPUS-} ]] || skip 'OPTIBLK_CORPUS is not set'
	xz -dc "$OPTIBLK_CORPUS/discs/$1.xz" >"$1"
}

test_commands_take_a_mount_point_and_a_drive_that_is_not_attached() {
	drive_with bd-r --size 64M
	optiblk format "$drive" --mkfs ext4 --label photos --parity 10% --owner nobody | grep -E '^About 3[0-9.]+ MiB of files fit.*deleting'
	mount_disc
	setpriv --reuid 65534 dd if=/dev/urandom of=mnt/mine bs=1M count=2 status=none
	optiblk mark mnt first
	equal "$(optiblk status mnt | sed -n '2,7s/^  \([a-z]*\) .*/\1/p' | xargs)" 'label state room health parity'
	refused 'no optiblk device is mounted there' optiblk mark . name
	noise 1M mnt/more
	refused 'target is busy' optiblk eject mnt 3<mnt/more
	optiblk eject mnt/lost+found
	is_empty

	optiblk null load "$drive" disc.img
	optiblk mark "$drive" second
	nothing_attached
	equal "$(optiblk history "$drive" --marks --json | jq -c 'map([.name, .written_bytes > 1048576])')" '[["first",true],["second",true]]'
	optiblk eject "$drive"
	is_empty
}

test_any_point_of_xfs_mounts_beside_the_present_with_no_further_option() {
	local point
	mounted_disc dvd+r 400M xfs --owner nobody
	mkdir old
	equal "$(stat -c %U mnt)" nobody
	echo first >mnt/file
	sync mnt/file
	point=$(field flushes)
	optiblk mark mnt named
	echo second >mnt/file
	for point in "$point" named; do
		mount -t optiblk -o "at=$point" "$drive" old
		equal "$(<old/file)" first
		refused 'Read-only' touch old/file
		umount old
	done
	umount mnt
	nothing_attached
}

test_luks_in_the_only_partition_is_unlocked_frozen_for_a_mark_and_locked_again() {
	volume_on dvd+r --size 128M
	noise 32 key
	noise 32 wrong
	echo , | sfdisk --quiet "$dev"
	cryptsetup luksFormat -q --type luks1 --pbkdf-force-iterations 1000 "${dev}p1" key
	cryptsetup open -d key "${dev}p1" by-hand
	mkfs.ext4 -q /dev/mapper/by-hand
	cryptsetup close by-hand
	optiblk detach "${dev}p1"

	refused 'stays locked' mount_disc -o key-file=wrong
	nothing_attached
	mount_disc -o key-file=key
	echo first >mnt/file
	optiblk mark "$dev" first 2>said
	[[ ! -s said ]]
	echo second >mnt/file
	umount mnt
	mount_disc -o key-file=key,at=first
	equal "$(<mnt/file) $(dumpe2fs -h "$dev" | grep -c needs_recovery)" 'first 0'
	umount mnt
	nothing_attached
	equal "$(dmsetup ls)" 'No devices found'
}

test_a_disc_that_does_not_mount_gets_the_advice_for_its_fault() {
	mkdir mnt files
	noise 1M files/data
	genisoimage -quiet -o disc.iso files
	drive=$(optiblk null add)
	optiblk null damage disc.iso --kind unreadable --sectors 16-19
	optiblk null load "$drive" disc.iso
	refused "start cannot be read; clean the disc" mount -r -t optiblk "$drive" mnt
	refused 'no file system that Linux knows' mount -r -t optiblk files/data mnt
	truncate -s 8M stick.img
	echo , | sfdisk --quiet stick.img
	refused 'sectors of 512 bytes' mount -r -t optiblk stick.img mnt
	refused 'mount point missing does not exist' mount -r -t optiblk stick.img missing
	truncate -s 16M volume.img
	optiblk format volume.img
	refused 'no file system; attach it, and make one' mount -t optiblk volume.img mnt
	dev=$(optiblk attach volume.img)
	store files/data
	refused "attached already; run 'optiblk detach $dev'" mount -t optiblk volume.img mnt
	optiblk detach "$dev"
	refused 'may hold data, which making one would overwrite' mount -t optiblk volume.img mnt
	refused 'write @1796054707' mount -t optiblk -o at=1796054707 volume.img mnt
	refused 'the disc to read comes first' optiblk export volume.img "$drive"
	nothing_attached
}

test_a_burn_that_was_cut_short_is_reported_and_is_not_kept() {
	local image status
	mkdir files
	noise 4M files/data
	genisoimage -quiet -o iso.img files
	truncate -s 8M udf.img
	mkudffs --blocksize 2048 udf.img
	for image in udf.img iso.img; do
		optiblk check $image
		truncate -s 2M $image
		status=0
		optiblk check $image >report || status=$?
		equal $status 4
		grep 'cut short' report
	done
	drive_with dvd+r --size 64M
	sg_dd if=iso.img of="$drive" blk_sgio=1 bs=2048 bpt=16 count=1024
	sg_sync "$drive"
	refused 'cut short' optiblk format "$drive" --keep
}

test_raw_and_nero_images_are_refused_by_name() {
	{ head -c 1M /dev/zero && printf 'NER5\0\0\0\0\0\20\0\0'; } >disc.nrg
	refused 'Nero image.*nrg2iso' optiblk attach disc.nrg
	corpus cdio-isofs-m1.bin
	refused 'raw 2352-byte.*bchunk' optiblk check cdio-isofs-m1.bin
}

test_an_image_of_several_sessions_mounts_the_last() {
	local image=ul-iso-multi-0-174-348-genisoimage.img
	corpus $image
	mkdir mnt
	mount -r -t optiblk $image mnt
	findmnt -no OPTIONS mnt | grep sbsector=348
	umount mnt
	image=ul-udf-multi-0-320-640-mkudffs.img
	corpus $image
	mount -r -t optiblk $image mnt
	findmnt -no OPTIONS mnt | grep session=640
}

test_a_failure_of_parity_has_its_own_exit_status_through_a_mount_point() {
	local status=0
	mounted_disc bd-r 64M ext4 --parity 10%
	noise 1M mnt/file
	sync mnt/file
	# Parity needs the drive alone.
	exec 3<"$drive"
	flock --shared 3
	optiblk detach mnt 2>said || status=$?
	equal $status 5
	grep 'no data is lost' said
}

test_a_user_is_told_that_only_root_sees_a_servers_disc_and_mounts_through_fstab() {
	drive_with dvd+r --size 64M
	optiblk format "$drive" --mkfs ext4
	mkdir mnt
	refused "even with the option 'user'.*desktop = on" setpriv --reuid 65534 /sbin/mount.optiblk "$drive" mnt -o user
	mount_disc -o userspace
	refused 'only root can see' setpriv --reuid 65534 optiblk status
}

test_a_rotted_disc_that_is_wholly_cached_mounts_on_request() {
	local way
	mkdir mnt files
	noise 3M files/data
	genisoimage -quiet -o disc.iso files
	drive=$(optiblk null add)
	optiblk null load "$drive" disc.iso
	new_cache
	dev=$(optiblk attach "$drive" --cache /dev/vda)
	optiblk cache warm "$dev"
	optiblk detach "$dev"
	optiblk null damage disc.iso --kind unreadable --sectors 16-17,256-300,1000
	optiblk null load "$drive" disc.iso
	refused 'the option trust-damaged' mount_disc -r -o cache=/dev/vda
	for way in '' userspace; do
		mount_disc -r -o "cache=/dev/vda,trust-damaged,$way" 2>said
		grep 'match one disc' said
		cmp files/data mnt/data
		umount mnt
	done
}
