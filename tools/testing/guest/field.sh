# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Failures that users of real drives have met.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# in_use MEDIA [QUIRKS]: an attached volume that has ./flushed at its start.
in_use() {
	[[ -f flushed ]] || { noise 1M flushed && noise 2M data; }
	[[ ! -v dev ]] || optiblk detach "$dev"
	next_disc "$1" --size 128M
	optiblk null quirks "$drive" "${2-none}"
	optiblk format "$drive"
	dev=$(optiblk attach "$drive")
	store flushed conv=fsync
}

both_survive() {
	crash
	stored flushed
	stored data $((1 << 20))
	equal "$(field state) $(drive_stat violations)" 'writable 0'
}

test_d3_a_late_error_with_the_address_unchanged_moved_or_invalid() {
	local media fault quirks
	while read -r media fault quirks; do
		in_use "$media" "$quirks"
		optiblk null fault "$drive" "$fault" --after 8
		store data seek=1 conv=fsync
		[[ $fault == laser-error ]] || holds "$(field skipped_bytes) > 0"
		both_survive
	done <<-END
		dvd+r laser-error late-refusal
		bd-r write-error late-refusal
		dvd+r track-damage none
		cd-r track-damage no-repair
	END
}

test_d3_a_track_that_cannot_be_mended_leaves_the_volume_read_only() {
	in_use dvd-r no-repair,no-close
	optiblk null fault "$drive" track-damage
	refused 'error' store data seek=1 conv=fsync
	field reason | grep 'can neither repair nor close'
	refused 'may be lost' optiblk detach "$dev"
	dev=$(optiblk attach "$drive")
	stored flushed
}

test_a_track_that_a_power_cut_has_damaged_is_repaired_or_followed_by_another() {
	local quirks
	noise 12M large
	for quirks in fragile fragile,no-repair; do
		in_use dvd-r "$quirks"
		optiblk null fault "$drive" power-cut --after 30
		refused 'error' store large seek=8 conv=fsync
		refused 'may be lost' optiblk detach "$dev"
		optiblk null load "$drive" disc.img
		# The damage bit of READ TRACK INFORMATION.
		sg_raw -b -r 8 "$drive" 52 01 00 00 00 ff 00 00 08 00 | od -An -j 5 -N 1 -t x1 | grep 24
		dev=$(optiblk attach "$drive")
		store data seek=1 conv=fsync
		both_survive
	done
}

test_d4_a_reset_drops_the_buffer_and_the_write_parameters() {
	local media
	for media in cd-r dvd-r; do
		in_use "$media"
		optiblk null fault "$drive" reset --after 8
		store data seek=1 conv=fsync
		both_survive
	done
}

test_d5_a_swap_that_the_drive_keeps_quiet_about() {
	local fault
	optiblk null blank other.img --media dvd+r --size 128M
	optiblk format other.img
	cp --sparse=always other.img before.img
	for fault in none reset; do
		in_use dvd+r silent-swap
		exec 3<"$dev"
		optiblk null load "$drive" other.img
		# As after a suspend.
		[[ $fault == none ]] || optiblk null fault "$drive" reset
		sleep 1.1
		refused 'error' dd if="$dev" of=/dev/null bs=64K count=1 iflag=direct
		refused 'error' store data conv=fsync
		exec 3<&-
		cmp other.img before.img
	done
}

test_d6_a_drive_vanishes_under_load_and_returns_under_another_name() {
	local old writer started lines
	in_use dvd+r
	old=$drive
	echo real | tee /sys/kernel/config/optinull/*/timing
	drive=$(optiblk null add)
	(while store data seek=1 conv=fsync; do :; done) 2>/dev/null &
	writer=$!
	sleep 1
	started=$SECONDS lines=$(dmesg | wc -l)
	optiblk null remove "$old"
	wait "$writer" || true
	refused 'error' python3 -c '
import os, sys
disk, failures = os.open(sys.argv[1], os.O_RDONLY | os.O_NONBLOCK), 0
for _ in range(200):
    try:
        os.pread(disk, 4096, 0)
    except OSError:
        failures += 1
sys.exit("error" if failures == 200 else 0)' "$dev"
	holds "$SECONDS - $started < 25 && $(dmesg | wc -l) - $lines < 60"
	refused 'may be lost' optiblk detach "$dev"
	[[ ! -e $dev ]]
	optiblk null load "$drive" disc.img
	dev=$(optiblk attach "$drive")
	stored flushed
	store data seek=1 conv=fsync
	both_survive
}

test_d7_a_command_that_never_completes_times_out() {
	in_use dvd+r
	reattach
	echo 1 >"/sys/block/${drive##*/}/device/timeout"
	optiblk null fault "$drive" hang --after 8
	refused 'error' store data seek=1 conv=fsync
	field reason | grep 'does not answer'
	refused 'may be lost' optiblk detach "$dev"
	[[ ! -e $dev ]]
	dev=$(optiblk attach "$drive")
	stored flushed
}

# Takes every device through a suspend and back, and leaves the processors running.
suspend_devices() {
	echo 0 >/sys/module/suspend/parameters/pm_test_delay
	echo 0 >/sys/power/sync_on_suspend
	echo devices >/sys/power/pm_test
	echo freeze >/sys/power/state
}

test_c12_a_suspend_saves_the_buffer() {
	in_use cd-r
	exec 3<"$dev"
	store data seek=1
	is buffered_bytes $((2 << 20))
	suspend_devices
	optiblk null fault "$drive" power-cut
	exec 3<&-
	optiblk null load "$drive" disc.img
	optiblk detach "$dev"
	dev=$(optiblk attach "$drive")
	both_survive
}

test_c12_it_suspends_during_writing_and_prefetch() {
	local work
	new_cache
	in_use dvd+r
	reattach --cache /dev/vda
	echo real | tee /sys/kernel/config/optinull/*/timing
	(for _ in 1 2 3 4; do store data seek=1 conv=fsync; done) &
	work=$!
	sleep 1
	suspend_devices
	kill -0 "$work"
	wait "$work"
	optiblk cache warm "$dev" &
	work=$!
	sleep 1
	suspend_devices
	wait "$work"
	echo off | tee /sys/kernel/config/optinull/*/timing
	both_survive
}

# has_certified_more_than BYTES
has_certified_more_than() { (($(field certified_bytes) > $1)); }

test_no_disc_is_written_between_the_snapshot_of_a_hibernation_and_its_end() {
	local buffering certified
	[[ -c /dev/snapshot ]] || skip "the kernel cannot hibernate"
	volume_on dvd+r --size 32M
	buffering=$dev
	mv disc.img buffering.img
	# A DVD+RW would not do, since the drive formats that in the background by itself.
	volume_on dvd-ram
	echo real | tee /sys/kernel/config/optinull/*/timing
	eventually 60 has_certified_more_than 0
	python3 /src/tools/testing/guest/hibernate.py "$buffering" buffering.img disc.img

	certified=$(field certified_bytes)
	eventually 60 has_certified_more_than "$certified"
	echo off | tee /sys/kernel/config/optinull/*/timing
	dev=$buffering
	head -c 4096 /dev/zero | tr '\0' x >written
	stored written
}
