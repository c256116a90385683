# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The device as the block layer sees it, and its life from attach to unload.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

queue() { cat "/sys/block/${dev##*/}/queue/$1"; }

# counter COLUMN: a figure from the device's I/O statistics.
counter() { awk "{ print \$$1 }" "/sys/block/${dev##*/}/stat"; }

# by_hand NAME: makes a folder, $folder, for the disc in $drive, with a small buffer.
by_hand() {
	folder=/sys/kernel/config/optiblk/$1
	mkdir "$folder"
	echo "$drive" >"$folder/target"
	echo 1024 >"$folder/buffer_kib"
}

set_to() { echo "$2" | dd of="$folder/$1" status=none; }

test_limits_accounting_and_holders() {
	volume_on dvd+r
	equal "$(queue logical_block_size) $(queue write_cache) $(queue fua)" "2048 write back 1"
	equal "$(queue minimum_io_size) $(queue optimal_io_size) $(queue max_segments)" "32768 32768 256"
	equal "$(queue discard_granularity) $(queue max_hw_sectors_kb)" "2048 512"
	holds "$(queue write_zeroes_max_bytes) > 0 && $(queue discard_max_bytes) > 0"
	equal "$(blockdev --getsize64 "$dev")" 4465352704
	equal "$(lsblk -rno NAME "$drive" | xargs)" "${drive##*/} ${dev##*/}"
	udevadm settle

	local read
	noise 3M data
	store data conv=fsync
	read=$(counter 3)
	stored data
	blkdiscard --force --length 1M "$dev"
	equal "$(counter 7) $(counter 14) $(counter 9)" "6144 2048 0"
	holds "$(counter 3) >= $read + 6144 && $(counter 16) > 0"
}

test_zeros_take_no_room() {
	volume_on dvd+r
	local used read
	used=$(field used_bytes) read=$(drive_stat sectors_read)
	truncate -s 8M zeros
	stored zeros 4000000000
	store zeros conv=fsync
	blkdiscard --force "$dev"
	blkdiscard --force --zeroout "$dev"
	equal "$(field used_bytes) $(drive_stat sectors_read)" "$used $read"

	noise 8M data
	store data conv=fsync
	blkdiscard --force --offset 2048 --length 1M "$dev"
	blkdiscard --force --zeroout --offset 3M --length 2M "$dev"
	store zeros seek=6 count=1
	dd if=zeros of=data bs=2k seek=1 count=512 conv=notrunc status=none
	dd if=zeros of=data bs=1M seek=3 count=2 conv=notrunc status=none
	dd if=zeros of=data bs=1M seek=6 count=1 conv=notrunc status=none
	stored data
	reattach
	stored data
	equal "$(field live_bytes)" $((4 << 20))
	holds "$(field used_bytes) < $used + (9 << 20)"
}

flushed_since() { (($(field flushes) > $1)); }

# cut_after_write [OPERAND]...: the power cut comes while the device is open.
cut_after_write() {
	noise 64K data
	exec 3<"$dev"
	store data bs=64k "$@"
	"${meanwhile[@]-true}"
	optiblk null fault "$drive" power-cut
	exec 3<&-
	reattach_after_cut
}

survives() {
	cut_after_write "$@"
	stored data
}

test_flush_fua_idleness_and_last_close_reach_the_disc() {
	volume_on dvd+r --size 64M
	cut_after_write
	cmp -n 65536 "$dev" /dev/zero
	survives conv=fsync
	survives oflag=direct,dsync

	noise 64K data
	store data bs=64k
	crash
	stored data

	local meanwhile=(eventually 30 flushed_since "$(field flushes)")
	survives
	holds "$(field flush_time) >= $(field created_time) && $(field flush_time) <= $EPOCHSECONDS"
}

test_several_devices_at_once() {
	local index devices=() writers=()
	for index in 0 1 2; do
		mkdir "$index"
		cd "$index" || exit
		volume_on bd-r --size 64M --defect-rate 0.01 --seed "$index"
		devices+=("$dev")
		noise 8M data
		store data conv=fsync &
		writers+=($!)
		cd ..
	done
	equal "${devices[*]}" "/dev/optiblk0 /dev/optiblk1 /dev/optiblk2"
	equal "$(optiblk status --json | jq -r '.[].device' | xargs)" "${devices[*]}"
	for index in 2 0 1; do
		wait "${writers[index]}"
		dev=${devices[index]}
		stored "$index/data"
		optiblk detach "$dev"
	done
	equal "$(optiblk status --json)" "[]"
}

test_a_shell_is_enough() {
	drive_with dvd+r --size 64M
	by_hand disc
	refused 'wrong medium type' set_to attached 1
	grep blank "$folder/error"
	optiblk format "$drive" --label 'Tax 2026'
	refused 'invalid argument' set_to verify maybe
	refused 'invalid argument' set_to buffer_kib 1
	set_to verify 0
	set_to attached 1
	dev=/dev/$(<"$folder/device")
	grep -x 'label=Tax 2026' "$folder/status"
	equal "$(field verify)" false
	refused busy set_to read_only 1
	refused busy rmdir "$folder"
	chmod a+w "$folder/attached"
	refused 'not permitted' setpriv --reuid 1000 --inh-caps=-all bash -c "echo 0 >$folder/attached"
	set_to attached 0
	[[ ! -e $dev ]]
	rmdir "$folder"
}

test_d2_two_hundred_cycles_waste_two_units_each() {
	local cycle used
	drive_with dvd+r --size 64M
	optiblk format "$drive"
	dev=$drive
	used=$(field used_bytes)
	noise 800K data
	by_hand cycles
	dev=/dev/optiblk0
	without_udev
	for ((cycle = 0; cycle < 200; cycle++)); do
		echo 1 >"$folder/attached"
		store data bs=4k count=1 skip=$cycle seek=$cycle
		echo 0 >"$folder/attached"
	done
	echo 1 >"$folder/attached"
	stored data
	holds "$(field used_bytes) - $used <= 200 * (4096 + 2 * 32768)"
	equal "$(drive_stat violations)" 0
}

test_c6_a_buffer_may_change_in_flight() {
	volume_on dvd+r --size 256M
	python3 "${BASH_SOURCE%/*}/scribble.py" "$dev"
	equal "$(field skip_runs) $(field state)" "0 writable"
	dd if="$dev" of=before bs=1M count=16 iflag=direct status=none
	reattach
	stored before
}

test_c9_a_mounted_device_stays_and_works() {
	volume_on dvd+r --size 64M
	mkfs.ext4 -q "$dev"
	mkdir mnt
	mount "$dev" mnt
	for _ in 1 2; do
		refused 'busy.*unmount' optiblk detach "$dev"
		refused 'in use' rmmod optiblk
	done
	echo kept >mnt/file
	umount mnt
	refused 'in use' rmmod optiblk
	optiblk detach "$dev"
	refused 'there is no' optiblk detach "$dev"
	rmmod optiblk
	insmod /src/build/modules/optiblk.ko
	dev=$(optiblk attach "$drive")
	mount "$dev" mnt
	equal "$(<mnt/file)" kept
}

test_c9_each_command_of_attach_fails_in_turn() {
	local commands=0
	volume_on dvd+r --size 64M
	noise 1M data
	store data
	optiblk detach "$dev"
	by_hand steps
	until optiblk null fault "$drive" power-cut --after $commands && echo 1 2>/dev/null >"$folder/attached"; do
		grep -E 'the drive|no disc' "$folder/error"
		[[ ! -e /sys/block/optiblk0 ]]
		echo "$PWD/disc.img" >"$(echo /sys/kernel/config/optinull/*/image)"
		commands=$((commands + 1))
	done
	holds "$commands > 8"
	reattach
	stored data
	optiblk detach "$dev"
	equal "$(</sys/module/optiblk/refcnt)" 0
	equal "$(grep -c '\[optiblk\]' /proc/vmallocinfo)" 0
	equal "$(pgrep -c 'kworker/R-optib')" 0
	rmmod optiblk
}

test_attach_loads_the_module() {
	drive_with dvd+r --size 64M
	optiblk format "$drive"
	rmmod optiblk
	mkdir rules
	echo "install optiblk insmod /src/build/modules/optiblk.ko" >rules/optiblk.conf
	equal "$(MODPROBE_OPTIONS="-C $PWD/rules" optiblk attach "$drive")" /dev/optiblk0
}

test_the_io_size_follows_the_write_unit_of_each_disc() {
	optiblk null blank other.img --media bd-r --size 64M
	optiblk format other.img >/dev/null
	volume_on dvd+r --size 64M
	optiblk eject "$dev"
	optiblk null load "$drive" other.img
	eventually 30 is medium BD-R
	equal "$(queue minimum_io_size) $(queue optimal_io_size)" '65536 65536'
}
