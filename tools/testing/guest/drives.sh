# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Drives that behave as real ones are known to, the states in which people have their discs, and udev.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

test_a_drive_with_the_quirks_of_several_real_ones_takes_both_layouts() {
	local media fault
	noise 1M data
	drive=$(optiblk null add)
	optiblk null quirks "$drive" \
		hidden-reset,timeout-sense,one-packet,slow-close,close-attention,close-ff,obeys-page,strict-fields,stale-track-info,old-mode-sense
	for media in cd-rw cd-r; do
		next_disc $media --size 128M
		optiblk format "$drive" --speed 4
		dev=$(optiblk attach "$drive")
		for fault in link-error crc-error not-ready write-stall; do
			optiblk null fault "$drive" $fault --after 8
			store data conv=fsync
		done
		# Nothing tells of this reset.
		optiblk null fault "$drive" reset
		sleep 1.1
		store data seek=1 conv=fsync
		reattach
		stored data
		stored data $((1 << 20))
		equal "$(field state) $(drive_stat violations)" 'writable 0'
		optiblk detach "$dev"
	done
	optiblk seal "$drive"
	equal "$(member recording optiblk probe "$drive" --json)" closed
}

test_a_weak_sector_in_a_small_commit_is_caught_in_a_drive_that_ignores_fua() {
	noise 8K data
	volume_on dvd+r --size 64M
	store data conv=fsync
	optiblk null quirks "$drive" ignore-fua,timeout-sense
	optiblk null damage disc.img --sectors $(($(log_end) + 1)) --kind weak
	store data seek=1 conv=fsync
	is skipped_bytes 32768
	reattach
	stored data $((1 << 20))
}

test_an_almost_full_management_area_is_reported_in_time_to_seal() {
	noise 1M data
	volume_on bd-r --size 64M
	optiblk null fault "$drive" management-low
	store data conv=fsync
	equal "$(fields state management_low)" 'low true'
	logged 'management area is almost full'
	optiblk status "$dev" | grep 'seal it now'
	optiblk detach "$dev" 2>&1 | grep 'seal it now'
	optiblk seal "$drive"
	dev=$(optiblk attach "$drive")
	stored data
}

test_a_bd_r_from_growisofs_is_read_and_is_refused_before_any_write() {
	local written option
	noise 1M first
	noise 1M second
	genisoimage -quiet -R -o first.iso first
	drive_with bd-r --size 128M
	growisofs -Z "$drive=first.iso"
	growisofs -M "$drive" -R second
	dvd+rw-mediainfo "$drive" | grep 'BD-R SRM+POW'
	written=$(drive_stat sectors_written)
	for option in --label=plain --keep --force; do
		refused 'formatted for pseudo-overwrite' optiblk format "$drive" $option
	done
	equal "$(drive_stat sectors_written) $(drive_stat violations)" "$written 0"
	dev=$(optiblk attach "$drive")
	mkdir mnt
	mount -r "$dev" mnt
	cmp first mnt/first
	cmp second mnt/second
}

test_a_dvd_rw_after_dvd_rw_format_and_growisofs_is_formatted_to_its_full_size() {
	noise 1M first
	genisoimage -quiet -R -o first.iso first
	drive_with dvd-rw --size 64M
	dvd+rw-format "$drive" </dev/null
	optiblk format "$drive"
	equal "$(member disc_bytes optiblk probe "$drive" --json)" $((64 << 20))

	next_disc dvd-rw --size 64M
	dvd+rw-format "$drive" </dev/null
	growisofs -Z "$drive=first.iso"
	refused 'holds data' optiblk format "$drive"
	optiblk format "$drive" --force
	equal "$(member disc_bytes optiblk probe "$drive" --json)" $((64 << 20))
}

test_an_ejected_disc_stays_out_whatever_udev_runs() {
	volume_on dvd+r --size 64M
	optiblk eject "$dev"
	udevadm trigger --settle "$drive"
	# Such an open closes the tray of any other drive.
	refused 'No medium' head -c 1 "$drive"
	is state empty
	eject -t "$dev"
	eventually 30 is state writable

	optiblk eject "$dev"
	optiblk detach "$dev"
	udevadm trigger --settle "$drive"
	refused 'No medium' head -c 1 "$drive"
}

test_the_kernel_closes_the_tray_again_once_a_disc_has_come_after_an_eject() {
	player
	dev=$(optiblk attach "$drive")
	optiblk eject "$dev"
	optiblk null load "$drive" data
	eventually 30 is layout plain
	optiblk detach "$dev"
	udevadm settle
	eject "$drive"
	eventually 30 cmp data "$drive"
}

# Tries the lock on descriptor 3 as udev does.
is_node_locked() { ! { flock --shared --nonblock 3 && flock --unlock 3; }; }

test_udev_is_locked_out_of_a_drive_only_while_it_records() {
	noise 4M data
	volume_on dvd+r --size 64M
	udevadm settle
	store data conv=fsync
	exec 3<"$drive"
	if is_node_locked; then fail "an idle drive is locked"; fi
	echo 20 | tee /sys/kernel/config/optinull/*/timing
	store data conv=fsync &
	eventually 120 is_node_locked
	echo off | tee /sys/kernel/config/optinull/*/timing
	wait $!

	# The lock is free again. A program that keeps it does not stop the commits.
	flock --shared --nonblock 3
	store data conv=fsync
	store data conv=fsync
	exec 3<&-
	stored data
}

test_an_image_of_a_disc_checks_as_sound_whether_or_not_the_disc_is_sealed() {
	local media
	noise 1M data
	for media in dvd+r cd-r; do
		next_disc $media --size 64M
		optiblk format "$drive"
		dev=$(optiblk attach "$drive")
		store data
		optiblk detach "$dev"
		[[ $media == dvd+r ]] || optiblk seal "$drive"
		optiblk null load "$drive" disc.img
		/src/samples/image-disc "$drive" "$media.image"
		optiblk check "$media.image"
		optiblk export "$media.image" "$media.volume"
		cmp -n 1M data "$media.volume"
	done
}
