# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# A command that has lost data fails, and a command that is killed leaves nothing misleading behind.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# Leaves a write in the buffer of $dev that can never reach the disc.
lose_a_buffered_write() {
	noise 1M data
	exec 3<"$dev"
	store data
	optiblk null fault "$drive" power-cut
	exec 3<&-
}

test_detach_fails_after_a_lost_write_and_still_detaches() {
	local media
	for media in dvd+r dvd+rw worm; do
		next_disc $media --size 64M
		optiblk format "$drive" >/dev/null
		dev=$(optiblk attach "$drive")
		lose_a_buffered_write
		refused "$dev is detached, but writes since the last flush may be lost: ." optiblk detach "$dev"
		nothing_attached
	done
}

test_eject_fails_after_a_lost_write_and_the_next_disc_is_not_blamed() {
	volume_on dvd+r --size 16M
	dd if=/dev/urandom of="$dev" bs=1M count=8 oflag=direct status=none
	refused 'fsync failed' dd if=/dev/urandom of="$dev" bs=1M count=8 conv=fsync status=none
	field loss | grep 'the disc is full'
	refused "$dev is ejected, but data in the page cache .* the disc is full" optiblk eject "$dev"
	is state empty
	optiblk detach "$dev"
}

test_a_loss_in_a_swap_is_still_reported_by_the_detach() {
	volume_on dvd+r --size 64M
	noise 1M data
	exec 3<"$dev"
	store data
	optiblk null load "$drive" data
	eventually 10 logged 'writes since the last flush may be lost'
	exec 3<&-
	refused 'is detached, but .*removed or swapped' optiblk detach "$dev"
}

test_a_file_system_that_was_mounted_by_hand_and_overran_the_disc_fails_the_detach() {
	volume_on bd-r --size 32M
	store <(head -c 20M /dev/urandom) iflag=fullblock
	mkfs.ext4 -q "$dev"
	mkdir mnt
	mount "$dev" mnt
	# Whether the writer sees the error depends on when the kernel writes back.
	head -c 20M /dev/urandom >mnt/file || true
	umount mnt
	refused 'is detached, but .*the disc is full' optiblk detach "$dev"

	mount_disc 2>said
	grep 'mounted read-only: the disc is full' said
	refused 'Read-only' touch mnt/other
	umount mnt
}

test_umount_reports_a_loss_even_if_the_device_stays_busy() {
	mounted_disc dvd+r 64M ext4
	exec 3<"$dev"
	echo kept >mnt/file
	umount mnt 2>said
	grep "optiblk detach $dev" said
	is buffered_bytes 0
	exec 3<&-
	optiblk detach "$dev"

	mount_disc
	exec 3<"$dev"
	echo lost >mnt/other
	optiblk null fault "$drive" power-cut
	refused "is unmounted and $dev stays attached, but ." umount mnt
	exec 3<&-
}

test_defects_beyond_the_margin_fail_the_unmount() {
	mounted_disc bd-r 64M ext4
	optiblk null damage disc.img --kind weak --sectors $(($(log_end) + 64))-32767 >/dev/null
	head -c 500K /dev/urandom >mnt/file
	refused 'is detached, but .*writing kept failing' umount mnt
	nothing_attached
}

test_refused_direct_volatile_and_worm_writes_are_no_loss() {
	volume_on dvd+r --size 16M
	noise 8M data
	store data
	refused 'No space' store data
	optiblk detach "$dev"

	dev=$(optiblk attach "$drive" --volatile --buffer 1M)
	refused 'fsync failed' dd if=data of="$dev" bs=1M conv=fsync status=none
	optiblk detach "$dev"

	next_disc worm --size 64M
	optiblk format "$drive" >/dev/null
	dev=$(optiblk attach "$drive")
	store data
	refused 'error' dd if=/dev/urandom of="$dev" bs=4K count=1 conv=fsync status=none
	optiblk detach "$dev"
}

has_folder() { compgen -G '/sys/kernel/config/optiblk/*/' >/dev/null; }
has_no_folder() { ! has_folder; }

# slow_disc DISTANCE: a disc with 8 MiB of data, in a drive that takes seconds for each failed read. The
# 256 sectors that end this far before the end of its log are unreadable.
slow_disc() {
	local end
	volume_on dvd+r --size 64M
	noise 8M data
	store data
	end=$(($(log_end) + 16 - $1))
	optiblk detach "$dev"
	optiblk null remove "$drive"
	without_udev
	drive=$(optiblk null add --timing real)
	optiblk null load "$drive" disc.img
	optiblk null damage disc.img --kind unreadable --sectors $((end - 256))-$((end - 1)) >/dev/null
}

has_failed_reads() { (($(drive_stat failed_reads) > $1)); }

test_a_killed_export_leaves_no_file_and_spares_the_old_one() {
	slow_disc 2048
	mkdir out
	echo old >out/old
	for name in new old; do
		optiblk export "$drive" out/$name --force &
		eventually 120 sh -c "ls -l /proc/$!/fd | grep -q '/out/'"
		kill -KILL $!
		wait $! || true
	done
	equal "$(ls -A out) $(<out/old)" 'old old'
}

test_a_killed_attach_leaves_no_folder() {
	local failed
	slow_disc 0
	failed=$(drive_stat failed_reads)
	optiblk attach "$drive" &
	eventually 60 has_failed_reads "$failed"
	has_folder
	kill -KILL $!
	wait $! || true
	eventually 120 has_no_folder
	rmmod optiblk
}
