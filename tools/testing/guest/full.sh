# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# A write-once disc fills as a disk does.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

HERE=${BASH_SOURCE%/*}

# The sessions that the follower keeps room for. On a CD it is one.
export SESSIONS=3

available() { echo $(($(stat -f -c '%a * %S' mnt))); }

df_is_true() { (($(available) <= $(field "${1-free_bytes}"))); }

is_read_only() { [[ $(findmnt -no FS-OPTIONS mnt) == ro* ]]; }

follower() { pgrep -f "optiblk follow $dev"; }

has_no_follower() { ! pgrep -f 'follow "?[$/]'; }

# is_clean FSCK...: the detached disc has a file system that needs no repair and no replay.
is_clean() {
	dev=$(optiblk attach "$drive" --read-only)
	"$@" "$dev" >fsck.log 2>&1 || fail "$(<fsck.log)"
	! grep -E 'skipping journal|ALERT' fsck.log || fail 'the journal needs a replay'
	optiblk detach "$dev"
}

# Uses up disc that the file system believes to be free.
overwrite_and_delete() {
	noise 8M large
	for _ in 1 2 3; do
		dd if=large of=mnt/large bs=1M conv=notrunc,fsync status=none
	done
	rm mnt/large
}

# Moves sixty files of 1 MiB to ./mnt, and leaves their checksums in ./sums.
move_sixty() {
	mkdir home
	head -c 60M /dev/urandom | split -d -b 1M - home/
	(cd home && cksum ./*) >sums
	refused 'No space left' mv home/* mnt
}

# Each of the sixty is whole at home, or else on the disc. Prints how many are on the disc.
count_moved() {
	mkdir merged
	cp mnt/[0-9]* merged
	cp home/* merged
	(cd merged && cksum ./*) | diff - sums >&2
	echo $((60 - $(find home -type f | wc -l)))
}

test_a_move_to_a_disc_that_fills_loses_no_file_and_the_full_disc_mounts_read_only() {
	local room written
	mounted_disc bd-r 64M ext4
	overwrite_and_delete
	eventually 10 df_is_true
	room=$(available)
	move_sixty
	umount mnt
	nothing_attached
	is_clean e2fsck -fn

	written=$(drive_stat sectors_written)
	mount_disc 2>said
	grep 'mounted read-only: the disc is full' said
	is_read_only
	holds "$(count_moved) >= ($room >> 20) - 1"
	refused 'cannot remount' mount -o remount,rw -t optiblk "$drive" mnt
	umount mnt
	equal "$(drive_stat sectors_written)" "$written"
}

test_slip_shows_its_home_sectors_until_overwrites_would_outgrow_the_spares() {
	mounted_disc worm 128M ext4
	holds "$(available) > 2 * $(field spare_free_bytes)"
	head -c 64M /dev/urandom >mnt/first
	sync mnt/first
	rm mnt/first
	eventually 10 df_is_true spare_free_bytes
	# The file system reuses the blocks that it has freed only once its journal says so.
	sync -f mnt
	move_sixty
	umount mnt
	is_clean e2fsck -fn
	mount_disc
	holds "$(count_moved) >= 16"
}

# The follower is held up, so that the writer meets all the space that the delete has freed.
write_straight_after_a_delete() {
	local pid
	noise 1M piece
	while (($(available) > 16 << 20)); do
		for _ in {1..8}; do cat piece; done >>mnt/large
	done
	sync mnt/large
	pid=$(follower)
	# The lock keeps the follower from being stopped while it has the mount open.
	flock "/run/optiblk/${dev##*/}" kill -STOP "$pid"
	rm mnt/large
	sync -f mnt
	holds "$(available) > $(field free_bytes)"

	python3 "$HERE/fill.py" race mnt "$pid" >size
	umount mnt
	is_clean "$@"
	mount_disc
	equal "$(stat -c %s mnt/racer) $(tr -d x <mnt/racer | wc -c)" "$(<size) 0"
}

test_ext4_refuses_the_write_that_does_not_fit_straight_after_a_large_delete() {
	mounted_disc dvd+r 128M ext4
	write_straight_after_a_delete e2fsck -fn
}

test_xfs_refuses_the_write_that_does_not_fit_straight_after_a_large_delete() {
	mounted_disc dvd+r 330M xfs
	write_straight_after_a_delete xfs_repair -n
}

test_renames_that_use_up_the_margin_end_in_a_read_only_file_system() {
	mounted_disc bd-r 48M ext4
	python3 "$HERE/fill.py" rename mnt >name
	is_read_only
	logged 'made read-only, because the disc takes no more writes'
	umount mnt 2>said
	grep 'made read-only' said
	is_clean e2fsck -fn
	mount_disc
	[[ -f mnt/$(<name) ]]
}

test_changes_of_mode_that_nobody_syncs_stop_while_they_still_fit() {
	# Most of this disc is held back for publishing the files.
	drive_with bd-r --size 192M
	optiblk format "$drive" 2>/dev/null
	dev=$(optiblk attach "$drive")
	python3 "$HERE/fill.py" populate tree
	mkfs.ext4 -q -b 4096 -N 41000 -J size=16 -d tree "$dev"
	optiblk detach "$dev"
	mount_disc
	refused 'No space' dd if=/dev/urandom of=mnt/filler bs=1M status=none
	refused 'Read-only' chmod -R go-r mnt
	umount mnt
	is_clean e2fsck -fn
}

test_the_follower_does_not_keep_a_private_mount_namespace_alive() {
	mounted_disc dvd+r 64M ext4
	umount mnt
	unshare --mount sh -c "mount -t optiblk $drive mnt && echo kept >mnt/file"
	eventually 30 has_no_follower
	optiblk detach "$drive"
	mount_disc
	equal "$(<mnt/file)" kept
}

test_overwrites_through_an_open_file_end_in_a_clean_shutdown() {
	mounted_disc bd-r 48M ext4
	python3 "$HERE/fill.py" overwrite mnt >last
	umount mnt 2>said
	grep 'written out and shut down' said
	is_clean e2fsck -fn
	mount_disc
	equal "$(head -n 1 mnt/file)" "$(<last)"
}

test_the_file_system_takes_no_writes_once_its_follower_is_dead() {
	mounted_disc dvd+r 64M ext4
	echo unsynced >mnt/first
	kill -KILL "$(follower)"
	eventually 30 logged 'made read-only, because the process that keeps its free space true has ended'
	refused 'Read-only' touch mnt/second

	eventually 30 has_no_follower
	refused 'write-protected' mount -o remount,rw mnt
	umount mnt

	mount_disc
	echo unsynced >mnt/second
	kill -KILL "$(ps -o ppid= -p "$(follower)" | xargs)"
	eventually 30 is_read_only
	umount mnt
	is_clean e2fsck -fn
	mount_disc
	equal "$(cat mnt/first mnt/second | xargs)" 'unsynced unsynced'
}

test_the_follower_keeps_nothing_busy_and_goes_with_the_last_mount() {
	mounted_disc dvd+r 64M ext4
	mkdir 'other place'
	mount --bind mnt 'other place'
	umount mnt 2>said
	grep 'optiblk detach' said
	mount --bind 'other place' mnt
	overwrite_and_delete
	eventually 10 df_is_true
	flock "/run/optiblk/${dev##*/}" umount --internal-only mnt 'other place'
	eventually 10 has_no_follower
	optiblk detach "$dev"
}

test_the_page_cache_holds_little_and_umount_shows_what_is_left() {
	local dirty
	mounted_disc dvd+rw 256M ext4 --certify off
	sync
	head -c 100M /dev/urandom >mnt/file
	dirty=$(awk '/^(Dirty|Writeback):/ { sum += $2 } END { print sum }' /proc/meminfo)
	holds "$dirty < 24 << 10"
	TERM=xterm python3 -c 'import pty; pty.spawn(["umount", "mnt"])' >said
	grep -aE 'unmounting .*mnt: [0-9.]+ [KM]?i?B left to write' said
	nothing_attached
}

test_format_and_mount_warn_of_file_systems_that_cannot_stop_in_time() {
	local type
	for type in udf vfat; do
		next_disc bd-r --size 64M
		optiblk format "$drive" --mkfs $type 2>said
		grep 'only ext4 and XFS' said
		mount_disc
		overwrite_and_delete
		umount mnt
		mount_disc 2>said
		grep 'df may show more than' said
		# Only overwrites meet the end of the disc, since Linux's UDF warns if it allocates after a failed write.
		noise 8M large
		for _ in {1..7}; do
			dd if=large of=mnt/file bs=1M conv=notrunc,fsync status=none || break
		done
		refused 'is detached, but .*the disc is full' umount mnt
		nothing_attached
		mount_disc 2>said
		grep 'mounted read-only: the disc is full' said
		umount mnt
	done
	next_disc bd-r --size 64M
	optiblk format "$drive" --mkfs ext4 2>said
	equal "$(<said)" ''
}

# random_work FSCK...: promise 7, on the disc that is mounted.
random_work() {
	python3 "$HERE/fill.py" work mnt "${OPTIBLK_SEED-0}" >expected
	umount mnt
	is_clean "$@"
	mount_disc
	python3 "$HERE/fill.py" compare mnt <expected
}

test_after_random_work_on_ext4_the_full_disc_matches_the_exit_statuses() {
	mounted_disc cd-r 128M ext4
	SESSIONS=1 random_work e2fsck -fn
}

test_after_random_work_on_xfs_the_full_disc_matches_the_exit_statuses() {
	mounted_disc bd-r 330M xfs
	random_work xfs_repair -n
}
