# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The slip layout in the driver: a WORM store, relocated overwrites, and scans.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# flawed MEDIA [OPTION]...: a disc of 128 MiB with defects, formatted with these options and attached.
flawed() {
	next_disc "$1" --size 128M --defect-rate 1%
	optiblk null damage disc.img --kind weak --sectors 650
	optiblk format "$drive" "${@:2}" | grep 'made a slip volume'
	dev=$(optiblk attach "$drive")
}

# A folder, files, with 6 MiB in it.
some_files() {
	mkdir -p files/deep
	noise 5M files/large
	noise 777777 files/deep/odd
	head -c 300000 /dev/zero >files/zeros
	echo text >files/small
}

test_tar_on_the_raw_device_reads_back() {
	local media
	some_files
	for media in worm bd-r-rrm; do
		flawed "$media"
		equal "$(fields layout overwrite)" 'slip refuse'
		tar -cf "$dev" files
		reattach
		tar -df "$dev"
		equal "$(tar -tf "$dev" | wc -l)" 6
		holds "$(field slips) > 0"
		optiblk status "$dev" | grep -E 'bands +8, with [1-9][0-9]* slip'
		# The same archive again changes nothing, and so succeeds.
		tar -cf "$dev" files
		sync "$dev"
		optiblk detach "$dev"
		equal "$(drive_stat violations)" 0
	done
}

test_an_overwrite_is_refused_and_changes_nothing() {
	noise 1M first
	noise 2M second
	flawed worm
	store first conv=fsync
	local written
	written=$(drive_stat sectors_written)
	refused 'Remote I/O error' store second
	logged 'write failed: sector [0-9]+ is already recorded'
	refused 'fsync failed' dd if=second of="$dev" bs=4K count=1 conv=fsync
	refused 'Remote I/O error' blkdiscard --force --length 4096 "$dev"
	store first conv=fsync
	equal "$(drive_stat sectors_written)" "$written"
	equal "$(field state)" writable

	# A write that goes on beyond the same bytes is taken.
	cat first second >both
	dd if=both of="$dev" bs=300K oflag=direct conv=fsync status=none
	reattach
	stored both
	equal "$(drive_stat violations)" 0
}

test_identical_writes_from_many_tasks_pass_a_small_buffer() {
	noise 6M data
	flawed worm
	reattach --buffer 1M
	local size pids=()
	for size in 6K 64K 100K 1M; do
		dd if=data of="$dev" bs="$size" oflag=direct conv=fsync status=none &
		pids+=($!)
	done
	for size in "${pids[@]}"; do wait "$size"; done
	reattach
	stored data
	equal "$(fields live_bytes) $(drive_stat violations)" "$((6 << 20)) 0"
}

test_ext4_works_where_overwrites_are_relocated() {
	local media
	some_files
	mkdir mnt
	for media in worm bd-r-rrm; do
		flawed "$media" --overwrite relocate --map-size 16M
		mkfs.ext4 -q "$dev"
		mount "$dev" mnt
		cp -r files mnt/old
		sync mnt/old/large
		cp -r files mnt
		rm -r mnt/old
		umount mnt
		crash
		e2fsck -fn "$dev"
		mount -r "$dev" mnt
		diff -r files mnt/files
		umount mnt
		holds "$(field relocated_sectors) > 0"
		optiblk detach "$dev"
		equal "$(drive_stat violations)" 0
	done
}

test_a_power_cut_burns_nothing_twice() {
	local media commands collided
	noise 1M flushed
	# The cut has to come before its map entry, and 3 MiB take only 26 commands on a BD-R.
	noise 8M lost
	noise 3M other
	for media in worm bd-r-rrm; do
		# On a slow kernel, polls and checks of the disc can use up these commands before any data is burned.
		# A later cut is then tried, since the test needs a collision.
		for commands in 25 45 65; do
			flawed "$media"
			store flushed conv=fsync
			optiblk null fault "$drive" power-cut --after $commands
			refused 'error' store lost seek=1 conv=fsync
			reattach_after_cut
			store other seek=1 conv=fsync
			reattach
			stored flushed
			stored other $((1 << 20))
			collided=$(field collided_sectors)
			optiblk detach "$dev"
			equal "$(drive_stat violations)" 0
			((collided == 0)) || break
		done
		holds "$collided > 0"
	done
}

test_the_cache_serves_what_has_been_read_or_warmed() {
	noise 2M data
	new_cache
	flawed worm
	store data conv=fsync
	reattach --cache /dev/vda
	holds "$(fetched data) > 0"
	reattach --cache /dev/vda
	equal "$(fetched data)" 0
	store data seek=2 conv=fsync
	optiblk cache warm "$dev"
	equal "$(fetched data $((2 << 20)))" 0
	optiblk cache status /dev/vda | grep slip
}

test_it_works_on_a_disk() {
	noise 3M data
	noise 1M other
	blank_disk
	optiblk format /dev/vda --layout slip --size 64M --scan 2>&1 | grep 'no new flaws'
	dev=$(optiblk attach /dev/vda)
	store data
	optiblk detach "$dev"
	dev=$(optiblk attach /dev/vda)
	refused 'Remote I/O error' store other
	stored data
}

test_a_scan_keeps_data_from_flaws_and_can_be_repeated() {
	local media
	noise 8M data
	for media in worm dvd+r; do
		next_disc "$media" --size 64M
		optiblk null damage disc.img --kind weak --sectors 3200-3215
		optiblk format "$drive" --scan 2>&1 | grep 'found 16 flawed'
		optiblk null damage disc.img --kind weak --sectors 3520-3551
		optiblk scan "$drive" | grep 'found 32 flawed'
		optiblk scan "$drive" | grep 'no new flaws'
		dev=$(optiblk attach "$drive" --verify off)
		refused 'attached as' optiblk scan "$drive"
		store data
		reattach
		stored data
		optiblk detach "$dev"
	done
}

test_a_computer_without_optiblk_finds_the_notice() {
	local media
	mkdir mnt
	for media in worm bd-r-rrm; do
		next_disc "$media" --size 64M
		echo hello >extra.txt
		optiblk format "$drive" --include extra.txt
		optiblk null load "$drive" disc.img
		mount -r "$drive" mnt
		grep -ri optiblk mnt >/dev/null
		cmp extra.txt mnt/extra.txt
		umount mnt
	done
}

test_mistakes_are_named_and_write_nothing() {
	drive_with worm --size 64M
	refused 'blank' optiblk attach "$drive"
	refused 'blank' optiblk scan "$drive"
	refused 'does not suit' optiblk format "$drive" --layout log
	refused 'must fit into its realignment zone' optiblk format "$drive" --realignment 8 --band-limit 9
	refused 'at least 1M' optiblk format "$drive" --map-size 4K
	equal "$(drive_stat sectors_written)" 0
	optiblk format "$drive" --band 1000 --realignment 20 --band-limit 9 --row-limit 3 --at-row-limit fail --spares 4M
	dev=$drive
	equal "$(fields band_blocks realignment_blocks band_limit row_limit at_row_limit spare_bytes)" '1000 20 9 3 fail 4194304'
	refused 'holds data \(an optiblk volume' optiblk format "$drive"
	refused 'cannot be erased' optiblk format "$drive" --force
	truncate -s 64M file
	refused 'only to the slip layout' optiblk format file --overwrite relocate
	refused 'mdt has --certify' optiblk format file --layout mdt --scan
}
