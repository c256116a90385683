# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# File systems and other drivers, above and below a volume.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# exercise TYPE: makes a file system on $dev, changes files, and finds them after a new attach.
exercise() {
	local target
	target=$(field target)
	case $1 in
	ext4) mkfs.ext4 -qF "$dev" ;;
	xfs) mkfs.xfs -qf "$dev" ;;
	udf) mkudffs --media-type=hd "$dev" >/dev/null ;;
	vfat) mkfs.vfat -I "$dev" >/dev/null ;;
	esac
	mount -t "$1" "$dev" mnt
	cp -r tree/. mnt/
	sync mnt
	rm mnt/small/1*
	dd if=tree/small/2 of=mnt/large seek=3333 conv=notrunc status=none
	umount mnt
	optiblk detach "$dev"

	dev=$(optiblk attach "$target")
	case $1 in
	ext4) e2fsck -fn "$dev" ;;
	xfs) xfs_repair -n "$dev" ;;
	vfat) fsck.vfat -n "$dev" ;;
	esac
	equal "$(blkid --probe --output=value --match-tag TYPE "$dev")" "$1"
	mount -r -t "$1" "$dev" mnt
	diff -r -x lost+found changed mnt
	umount mnt
}

# make_tree SIZE: the files that exercise writes and expects, with a large one of that size.
make_tree() {
	mkdir -p mnt tree/small
	noise "$1" tree/large
	head -c 500000 /dev/urandom | split -a 2 -d -b 7001 - tree/small/
	mv tree/small/02 tree/small/2
	cp -r tree changed
	rm changed/small/1*
	dd if=tree/small/2 of=changed/large seek=3333 conv=notrunc status=none
}

exercise_all() {
	make_tree 12M
	exercise ext4
	exercise xfs
	exercise udf
}

exercise_disc() {
	volume_on "$1" --defect-rate 0.003
	exercise_all
	holds "$(field skip_runs) > 0"
	equal "$(drive_stat violations)" 0
}

test_file_systems_on_dvd() { exercise_disc dvd+r; }

test_file_systems_on_blu_ray() { exercise_disc bd-r; }

test_file_systems_on_virtio() {
	blank_disk
	optiblk format /dev/vda
	dev=$(optiblk attach /dev/vda)
	exercise_all
}

# Each file system goes on a fresh volume, over the notice that it begins with.
exercise_rewritable() {
	local type
	make_tree 5M
	drive_with "$1" --size 96M --defect-rate "$2"
	for type in udf ext4 vfat; do
		optiblk format --force "$drive" --spares 12%
		dev=$(optiblk attach "$drive")
		exercise "$type"
		equal "$(fields layout state marked_sectors)" "mdt writable 0"
		holds "$(field replaced_packets) > 0"
		optiblk detach "$dev"
	done
	equal "$(drive_stat violations)" 0
}

test_file_systems_on_cd_rw() { exercise_rewritable cd-rw 0.002; }

test_file_systems_on_dvd_rw() { exercise_rewritable dvd-rw 0.03; }

test_file_systems_on_dvd_plus_rw() { exercise_rewritable dvd+rw 0.03; }

test_file_systems_on_dvd_ram() { exercise_rewritable dvd-ram 0.03; }

test_file_systems_on_bd_re() { exercise_rewritable bd-re 0.03; }

test_file_systems_on_mdt_on_virtio() {
	blank_disk
	optiblk format /dev/vda --layout mdt
	dev=$(optiblk attach /dev/vda)
	exercise_all
	is layout mdt
}

test_fio_verifies_mixed_sizes_at_depth_32() {
	local job=(fio --name=mixed --direct=1 --ioengine=libaio --iodepth=32 --rw=randwrite --size=48M
		--bsrange=2k-1m --bssplit=2k/40:6k/20:34k/20:128k/15:1m/5 --verify=xxhash --verify_fatal=1 --verify_state_save=0)
	drive_with dvd+r --defect-rate 0.003
	optiblk format "$drive"
	dev=$(optiblk attach "$drive" --buffer 4M)
	"${job[@]}" --filename="$dev" --fsync=100 --verify_backlog=150
	"${job[@]}" --filename="$dev" --randseed=7
	reattach
	"${job[@]}" --filename="$dev" --randseed=7 --verify_only
	equal "$(drive_stat violations)" 0
}

test_dm_crypt_works_on_top() {
	volume_on bd-r --defect-rate 0.003
	noise 64 key
	noise 3M data
	cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --luks2-keyslots-size 256k "$dev" key
	cryptsetup open -d key "$dev" secret
	mkfs.ext4 -q -E lazy_journal_init=1 /dev/mapper/secret
	mkdir mnt
	mount -o noinit_itable /dev/mapper/secret mnt
	cp data mnt/
	umount mnt
	refused busy optiblk detach "$dev"
	cryptsetup close secret
	crash
	cryptsetup open -d key "$dev" secret
	mount -r /dev/mapper/secret mnt
	cmp data mnt/data
	equal "$(drive_stat violations)" 0
}

# below TARGET [ARGUMENT]...: changes the table of the device between the volume and /dev/vda.
below() {
	dmsetup reload below --table "0 $(blockdev --getsz /dev/vda) $1 /dev/vda 0 ${*:2}"
	dmsetup resume below
}

test_dm_flakey_works_below() {
	local feature runs=0 offset=0
	blank_disk
	dmsetup create below --notable
	below linear
	optiblk format /dev/mapper/below
	dev=$(optiblk attach /dev/mapper/below)
	for feature in "1 error_writes" "1 drop_writes" "5 corrupt_bio_byte 9 w 7 0"; do
		# It fails for one second in three. Write until a commit has met that.
		below flakey 2 1 "$feature"
		while (($(field skip_runs) <= runs)); do
			holds "$offset < 150"
			noise 1M data
			store data seek=$((offset++)) conv=fsync
			cat data >>all
		done
		runs=$(field skip_runs)
	done
	below linear
	optiblk detach "$dev"
	dev=$(optiblk attach /dev/mapper/below)
	stored all
}

test_images_and_disks_of_any_block_size() {
	local size loop
	noise 1M data
	truncate -s 33555000 image
	optiblk format image
	dev=$(optiblk attach image)
	equal "$(field target)" "$PWD/image"
	store data bs=2k seek=3
	optiblk detach image
	eventually 10 no_loops
	for size in 512 2048 4096; do
		loop=$(losetup -f --show -b "$size" image)
		dev=$(optiblk attach "$loop")
		stored data 6144
		store data bs=2k count=1 seek=$((size + 1000))
		optiblk detach "$dev"
		losetup -d "$loop"
	done
}
