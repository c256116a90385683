# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Points, marks and reverts, through the driver.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# listed PATH FILTER [OPTION]...: prints what jq makes of the history.
listed() { optiblk history "$1" --json "${@:3}" | jq -c "$2"; }

test_every_point_of_a_random_workload_is_attached_and_exported_as_it_was() {
	local point past
	drive_with dvd+r --size 64M --defect-rate 0.02 --seed 3
	optiblk format "$drive" --size 4M
	dev=$(optiblk attach "$drive")
	python3 - "$dev" <<'PYTHON'
import os, random, sys
random.seed(7)
model, disk = bytearray(4 << 20), os.open(sys.argv[1], os.O_WRONLY)
for point in range(1, 9):
    for _ in range(6):
        start, size = random.randrange(1800) * 2048, random.choice([1, 2, 40, 200]) * 2048
        model[start : start + size] = data = random.choice([random.randbytes, random.randbytes, bytes])(size)
        os.pwrite(disk, data, start)
    os.fsync(disk)
    open(f"model{point}", "wb").write(model)
PYTHON
	equal "$(listed "$dev" 'map(.point)')" '[1,2,3,4,5,6,7,8]'
	for point in {1..8}; do
		past=$(optiblk attach "$drive" --at "$point")
		cmp "$past" "model$point"
		optiblk detach "$past"
	done
	optiblk history "$dev" >attached
	optiblk detach "$dev"
	optiblk history "$drive" | diff attached -
	for point in {1..8}; do
		optiblk export "$drive" - --at "$point" | cmp - "model$point"
	done
}

test_files_that_were_encrypted_in_place_come_back() {
	local file
	volume_on dvd+r --size 128M
	mkfs.ext4 -q "$dev"
	mkdir mnt files
	head -c 3000000 /dev/urandom | split -b 100000 - files/
	mount "$dev" mnt
	cp -r files mnt
	optiblk mark "$dev" 'last night' 2>said
	equal "$(<said)" ''
	for file in mnt/files/*; do
		LC_ALL=C tr '\000-\377' '\125-\377\000-\124' <"${file#mnt/}" | dd of="$file" conv=notrunc status=none
	done
	refused 'unmount and detach' optiblk revert "$drive" 'last night'
	umount mnt
	optiblk detach "$dev"

	local written last
	written=$(drive_stat sectors_written) last=$(listed "$drive" length)
	optiblk revert "$drive" 'last night'
	holds "$(drive_stat sectors_written) - $written <= 64"
	equal "$(listed "$drive" '.[last.reverted_to - 1].name')" '"last night"'
	dev=$(optiblk attach "$drive")
	e2fsck -fn "$dev"
	mount "$dev" mnt
	diff -r files mnt/files
	echo after >mnt/new
	umount mnt
	reattach
	mount -r "$dev" mnt
	diff -r files mnt/files
	equal "$(<mnt/new)" after
	umount mnt

	dev=$(optiblk attach "$dev" --at "$last")
	mount -r "$dev" mnt
	equal "$(diff -rq files mnt/files | wc -l)" 30
}

# waits_for_mark PID: the process has asked the driver for a mark, or has ended.
waits_for_mark() { [[ ! -e /proc/$1/stack ]] || grep -qs configfs_write_iter "/proc/$1/task/"*/stack; }

test_a_mark_is_clean_under_load_and_a_killed_tool_leaves_nothing_frozen() {
	local past writer round
	volume_on dvd+r --size 512M
	mkfs.ext4 -q "$dev"
	mkdir mnt
	mount "$dev" mnt
	while [[ ! -e stop ]]; do head -c 50000 /dev/urandom >"mnt/$((RANDOM % 20))"; done &
	writer=$!
	optiblk mark "$dev" busy
	# The flush that the freeze makes cannot end until the drive answers.
	optiblk null fault "$drive" hang
	echo 3 >"/sys/block/${drive##*/}/device/timeout"
	optiblk mark "$dev" killed &
	round=$!
	eventually 60 waits_for_mark "$round"
	kill -KILL "$round"
	wait "$round" || true
	touch stop
	wait "$writer" || true
	# The driver finishes the killed tool's mark by itself, and a later mark waits for that.
	optiblk mark "$dev" later || true
	refused 'Invalid argument' fsfreeze --unfreeze mnt
	umount mnt
	optiblk detach "$dev"
	optiblk null load "$drive" disc.img

	past=$(optiblk attach "$drive" --at busy)
	dumpe2fs -h "$past" >super
	equal "$(grep -c needs_recovery super)" 0
	e2fsck -fn "$past"
}

test_journals_replay_on_any_point_and_the_disc_is_not_written() {
	local kind past point written
	mkdir mnt
	for kind in ext4 xfs; do
		next_disc dvd+r --size 512M
		optiblk format "$drive"
		dev=$(optiblk attach "$drive")
		"mkfs.$kind" -q "$dev"
		mount "$dev" mnt
		echo first >mnt/file
		sync mnt/file mnt
		point=$(field flushes)
		echo second >mnt/file
		umount mnt
		optiblk detach "$dev"

		written=$(drive_stat sectors_written)
		past=$(optiblk attach "$drive" --at "$point")
		equal "$(blockdev --getro "$past")" 1
		refused 'cannot mount .* read-only|superblock' mount "$past" mnt
		optiblk detach "$past"
		past=$(optiblk attach "$drive" --at "$point" --volatile)
		mount "$past" mnt
		equal "$(<mnt/file)" first
		umount mnt
		refused 'only the present' optiblk mark "$past" name
		optiblk detach "$past"
		equal "$(drive_stat sectors_written)" "$written"
	done
}

test_the_past_is_read_beside_the_present_and_shares_its_cache_and_its_door() {
	local present past writer
	new_cache
	drive_with dvd+r --size 256M --defect-rate 0.01 --seed 2
	optiblk format "$drive"
	noise 4M old
	noise 16M new
	dev=$(optiblk attach "$drive" --cache /dev/vda --bypass never) present=$dev
	store old conv=fsync
	stored old
	udevadm settle
	optiblk mark "$dev" old
	dev=$(optiblk attach "$drive" --at old) past=$dev
	equal "$(fields at state cache) $(fetched old)" '2 read-only /dev/vda 0'
	equal "$(lsblk -nro NAME "$drive" | wc -l)" 3

	dev=$present store new conv=fsync &
	writer=$!
	optiblk cache forget /dev/vda
	stored old
	wait "$writer"
	stored old
	dev=$present stored new

	refused 'in use: attached as' optiblk attach "$drive"
	refused 'attached more than once' optiblk detach "$drive"
	refused 'another device uses the same drive' optiblk eject "$present"
	optiblk detach "$past"
	refused . sg_start --eject "$drive"

	past=$(optiblk attach "$drive" --at old)
	optiblk detach "$present"
	dev=$(optiblk attach "$drive")
	store old conv=fsync seek=20
	equal "$(fields at state cache) $(drive_stat violations)" 'null writable /dev/vda 0'
	optiblk detach "$dev"

	optiblk null blank other.img --media dvd+r --size 64M
	optiblk format other.img
	optiblk null load "$drive" other.img
	dev=$past
	eventually 30 is reason 'the device shows a point of a disc that is no longer in the drive'
}

test_the_past_of_an_image_file_comes_and_goes_in_any_order() {
	local past
	truncate -s 32M image
	optiblk format image
	noise 1M old
	noise 1M new
	dev=$(optiblk attach image)
	store old conv=fsync
	optiblk detach "$dev"
	past=$(optiblk attach image --at now)
	dev=$(optiblk attach image)
	store new conv=fsync
	dev=$past stored old
	optiblk detach "$past"
	stored new
	optiblk detach image
	eventually 10 no_loops
}

test_a_sector_has_the_same_versions_attached_and_detached() {
	local media at round
	for media in dvd+r worm; do
		next_disc "$media" --size 64M
		if [[ $media == worm ]]; then optiblk format "$drive" --overwrite relocate; else optiblk format "$drive"; fi
		dev=$(optiblk attach "$drive")
		python3 - "$dev" <<'PYTHON'
import os, sys
disk = os.open(sys.argv[1], os.O_WRONLY)
for version in range(1, 51):
    os.pwrite(disk, bytes([version]) * 4096, 8192)
    os.fsync(disk)
PYTHON
		blkdiscard --quiet --force --offset 8192 --length 4096 "$dev"
		sync "$dev"
		optiblk history "$dev" --sector 5 --json >attached
		refused 'expected a sector of the volume' optiblk history "$dev" --sector 99999999
		[[ $media == worm ]] || equal "$(listed "$dev" '[length, .[0].written_bytes]')" '[51,4096]'
		optiblk detach "$dev"
		optiblk history "$drive" --sector 5 --json | diff attached -
		equal "$(jq -c '[length, last.disc_sector]' attached)" '[51,null]'
		for round in 1 50; do
			at=$(jq ".[$round - 1].disc_sector" attached)
			equal "$(od -An -tu1 -j $((at * 2048)) -N1 disc.img | xargs)" "$round"
		done
		[[ $media != worm ]] || break
		optiblk revert "$drive" 7
		equal "$(listed "$drive" '[last.point, last.reverted_to, last.disc_sector == .[6].disc_sector]' --sector 5)" '[52,7,true]'
	done
	refused 'no points; --sector' optiblk history "$drive"
	refused 'only a volume with the log layout' optiblk attach "$drive" --at 1
	refused 'only a volume with the log layout' optiblk revert "$drive" 1
}

test_a_shell_is_enough_and_each_mistake_is_named() {
	local item past
	volume_on dvd+r --size 64M
	refused 'no point yet' optiblk attach "$drive" --at 1
	item=$(dirname "$(grep -l "${dev##*/}" /sys/kernel/config/optiblk/*/device)")
	echo 'by hand' >"$item/mark"
	echo 1 >"$item/history"
	equal "$(cut -d ' ' -f 1,4- "$item/history")" '1 0 0 0 by hand'
	optiblk mark "$dev" 1999-12
	past=$(optiblk attach "$drive" --at 1999-12)
	equal "$(dev=$past field at)" 2
	optiblk detach "$past"
	refused 'point 1 has that name already' optiblk mark "$dev" 'by hand'
	refused 'all digits' optiblk mark "$dev" 2026
	refused '1 to 64 bytes' optiblk mark "$dev" $'a\e[31m'
	refused 'no point 3: they run from 1 to 2' optiblk attach "$drive" --at 3
	refused 'its newest marks are 1999-12, by hand' optiblk attach "$drive" --at nightly
	refused 'either number could be the month' optiblk attach "$drive" --at 03/04/2026
	refused 'no point is that old' optiblk attach "$drive" --at yesterday
	equal "$(optiblk status --json | jq length)" 1
}

test_a_page_of_history_fails_once_its_disc_has_left() {
	local item
	volume_on dvd+r --size 64M
	optiblk mark "$dev" one
	item=$(echo /sys/kernel/config/optiblk/*/)
	echo 1 >"$item/history"
	optiblk eject "$dev"
	refused 'No medium' cat "$item/history"
	equal "$(fields state reason_code)" 'empty no-disc'
}
