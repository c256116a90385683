# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The log on every sequential medium: probing, keeping and sealing.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

probed() { optiblk probe "$1" --json | jq -r "[$2] | map(tostring) | join(\" \")"; }

test_the_default_size_fits_a_small_cd_behind_its_session_gap() {
	volume_on cd-r --size 128M
	holds "$(field size_bytes) <= $(field free_bytes) && $(field size_bytes) > 100 << 20"
}

test_ext4_works_on_every_sequential_medium() {
	local media name
	noise 2M data
	mkdir mnt
	for media in cd-r:CD-R dvd-r:DVD-R dvd+r-dl:'DVD+R DL' bd-r-dl:'BD-R DL' bd-r-xl:'BD-R XL'; do
		name=${media#*:}
		next_disc "${media%:*}" --defect-rate 0.1%
		optiblk format "$drive" --size 64M | grep -F "on this $name"
		dev=$(optiblk attach "$drive")
		mkfs.ext4 -q "$dev"
		mount "$dev" mnt
		cp data mnt
		umount mnt
		crash
		mount -r "$dev" mnt
		cmp data mnt/data
		umount mnt
		equal "$(fields medium state) $(drive_stat violations)" "$name writable 0"
		optiblk detach "$dev"
	done
}

test_probe_reports_and_writes_nothing() {
	drive=$(optiblk null add)
	equal "$(probed "$drive" .drive,.medium,.layouts)" 'optiblk Null drive 0001 null []'
	next_disc cd-r --size 64M
	equal "$(probed "$drive" .medium,.contents,.free_bytes,.layouts)" 'CD-R null 67108864 ["log"]'
	optiblk probe "$drive" | grep -E 'medium +CD-R, write-once, in order'
	next_disc dvd+rw --size 64M
	equal "$(probed "$drive" .recording,.layouts)" 'rewritable, not formatted ["mdt"]'
	next_disc worm --size 64M
	equal "$(probed "$drive" .contents,.layouts)" 'null ["slip"]'
	noise 1M data
	optiblk null load "$drive" data
	equal "$(probed "$drive" .contents,.free_bytes,.layouts)" 'an earlier recording 0 []'
	optiblk null eject "$drive"
	optiblk probe data | grep 'layouts *none: there is too little room'
	refused 'too small' optiblk format --force data
	truncate -s 16M data
	equal "$(probed data .drive,.layouts)" 'null ["log","slip","mdt"]'
	equal "$(drive_stat sectors_written) $(drive_stat flushes)" '0 0'
}

test_a_sealed_disc_opens_in_a_reader_as_an_image_and_shows_the_notice() {
	local media target size
	noise 2M data
	mkdir mnt
	for media in cd-r dvd-r dvd+r bd-r; do
		next_disc "$media" --size 128M
		optiblk null quirks "$drive" none
		optiblk format "$drive"
		dev=$(optiblk attach "$drive")
		store data
		refused 'attached as' optiblk seal "$drive"
		optiblk detach "$dev"
		optiblk null quirks "$drive" reader
		refused "run 'optiblk seal'" optiblk attach "$drive"
		optiblk null quirks "$drive" none
		optiblk seal "$drive"
		equal "$(probed "$drive" .recording) $(drive_stat violations)" 'closed 0'

		optiblk null quirks "$drive" reader
		optiblk null load "$drive" disc.img
		mount -r "$drive" mnt
		grep -q optiblk mnt/readme.txt
		umount mnt
		rm -f image
		size=$(blockdev --getsize64 "$drive")
		# sr shrinks when it fails on a CD's run-out, and ddrescue takes that for a fatal error.
		[[ $media != cd-r ]] || size=$((size - 300 * 1024))
		ddrescue --quiet --size "$size" --sector-size 2048 --no-scrape "$drive" image
		for target in "$drive" image; do
			dev=$(optiblk attach "$target")
			equal "$(fields state reason free_bytes) $(blockdev --getro "$dev")" 'read-only the disc is sealed 0 1'
			stored data
			optiblk detach "$dev"
		done
	done
}

test_keep_makes_the_sessions_of_a_disc_the_first_contents() {
	local media name written
	noise 2M first
	noise 2M second
	noise 1M third
	mkdir mnt
	for media in cd-r dvd+r; do
		next_disc "$media" --size 128M
		for name in first second; do
			xorriso -report_about sorry -dev "$drive" -map "$name" "/$name" -commit
		done
		refused 'use --keep' optiblk format "$drive"
		written=$(drive_stat sectors_written)
		optiblk format "$drive" --keep
		holds "$(drive_stat sectors_written) - $written < 512"
		dev=$(optiblk attach "$drive")
		dd if="$dev" of=/dev/null bs=1M count="$(field kept_bytes)" iflag=direct,count_bytes status=none
		xorriso -report_about sorry -dev "stdio:$dev" -map third /third -commit
		reattach
		mount -r "$dev" mnt
		for name in first second third; do cmp "$name" "mnt/$name"; done
		umount mnt
		optiblk detach "$dev"
		equal "$(drive_stat violations)" 0
	done
}

test_the_speed_is_limited_when_asked_and_after_repeated_failures() {
	local before
	noise 8M data
	volume_on dvd+r --size 64M
	optiblk null quirks "$drive" shaky
	store data conv=fsync
	logged 'speed is lowered to 8x'
	refused 'whole number from 1 to 72' optiblk attach "$drive" --speed 0
	reattach --speed 1x
	before=$(drive_stat 'drive_seconds | floor')
	stored data
	holds "$(drive_stat 'drive_seconds | floor') - $before >= 5"
}

test_a_drive_with_every_harmless_quirk_works() {
	noise 2M data
	drive=$(optiblk null add)
	echo 32 >"/sys/block/${drive##*/}/queue/max_sectors_kb"
	optiblk null quirks "$drive" \
		blank-end,negative-start,closing-flush,early-flush,flow-control,late-refusal,slow-start,small-transfers
	refused 'unknown quirk; use blank-zeros' optiblk null quirks "$drive" odd
	next_disc cd-r --size 128M --defect-rate 0.3%
	optiblk format "$drive"
	dev=$(optiblk attach "$drive")
	optiblk null fault "$drive" short-transfer --after 20
	store data conv=fsync
	store data seek=2 conv=fsync
	reattach
	stored data
	stored data $((2 << 20))
	equal "$(field state) $(drive_stat violations)" 'writable 0'
}
