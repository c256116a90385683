# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Discs that claim more than the limits of Documentation/safety.md. They go through configfs, so that
# it is the module that answers.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

HERE=${BASH_SOURCE%/*}
FOLDER=/sys/kernel/config/optiblk/limits

# aim DEVICE: makes it the target.
aim() {
	mkdir -p $FOLDER
	echo "$1" >$FOLDER/target
	echo 1 >$FOLDER/read_only
	echo 1024 >$FOLDER/buffer_kib
}

aim_at_image() {
	modprobe loop
	loop=$(losetup --find --show image)
	aim "$loop"
}

# disk LAYOUT SIZE: a new volume in the sparse file ./image, which is the target.
disk() {
	rm -f image
	truncate -s "$2" image
	optiblk format image --layout "$1" >/dev/null
	aim_at_image
}

forge() { python3 "$HERE/forge.py" image "$1" $(($2)); }

attach() { echo 1 >$FOLDER/attached; }

# It fails while udev has the device open.
detach() { echo 0 >$FOLDER/attached; }

taken() {
	attach || fail "$(<$FOLDER/error)"
	eventually 30 detach
}

# The MiB that the kernel has handed out so far, whether or not they were given back.
allocated() { awk '/^pgalloc_/ { pages += $2 } END { print int(pages / 256) }' /proc/vmstat; }

# turned_down ERRNO PATTERN: the attach fails with these words, takes little memory, and keeps nothing.
turned_down() {
	local before
	settle
	before=$(allocated)
	refused "$1" attach
	grep -E -- "$2" $FOLDER/error || fail "error has '$(<$FOLDER/error)', wanted /$2/"
	holds "$(allocated) - $before < 128"
	equal "$(<$FOLDER/attached)" 0
}

test_a_volume_that_is_too_large_is_refused() {
	local layout
	drive_with dvd+r --size 64M
	optiblk format "$drive" --single-session
	optiblk null eject "$drive"
	ln -s disc.img image
	aim "$drive"
	forge end '1 << 26'
	optiblk null load "$drive" disc.img
	taken
	optiblk null eject "$drive"
	forge end '(1 << 26) + 16'
	optiblk null load "$drive" disc.img
	turned_down 'too large' 'limit of 128 GiB'
	refused 'limit of 128 GiB' optiblk attach "$drive"

	for layout in mdt slip; do
		disk $layout 129G
		taken
		forge end '(1 << 26) + 32'
		turned_down 'too large' 'limit of 128 GiB'
	done
	disk log 3T
	taken
	forge end '(1 << 30) + 16'
	turned_down 'too large' 'limit of 2048 GiB'
}

test_a_foreign_disk_is_shown_whole_or_not_at_all() {
	noise 64k image
	truncate -s 2T image
	aim_at_image
	attach
	equal "$(blockdev --getsize64 "/dev/$(<$FOLDER/device)")" $((1 << 41))
	eventually 30 detach
	truncate -s +512 image
	losetup --set-capacity "$loop"
	turned_down 'too large' 'limit of 2048 GiB'
}

test_a_drive_that_claims_more_than_a_tib_is_not_believed() {
	trap 'settle; eventually 10 rmmod scsi_debug' EXIT
	drive=/dev/$(scsi_debug ptype=5 sector_size=2048 virtual_gb=1025)
	aim "$drive"
	turned_down 'input/output' 'READ CAPACITY'
}

test_counts_that_the_disc_has_no_room_for_are_refused() {
	disk log 64M
	forge entries 769
	turned_down 'needs cleaning' 'impossible entry count: 769'
	forge skip '1 << 15'
	turned_down 'needs cleaning' 'impossible skip run'
	forge mapping '1 << 15'
	turned_down 'needs cleaning' 'impossible length: 32768'
	forge points 2000
	taken
	forge points 2048
	turned_down 'needs cleaning' 'impossible point number: 2048'

	disk slip 64M
	forge entries 3000
	turned_down 'needs cleaning' 'impossible number of entries: 3000'
	forge groups '1 << 15'
	turned_down 'needs cleaning' 'impossible group number: 32768'
}

test_a_defect_table_with_too_many_entries_is_refused() {
	disk mdt 16G
	forge marked '1 << 16'
	taken
	forge marked '(1 << 16) + 1'
	turned_down 'too large' 'limit of 65536 packets with lost sectors'
	forge replaced '1 << 18'
	taken
	forge replaced '(1 << 18) + 1'
	turned_down 'too large' 'limit of 262144 replaced sectors'
}

# A point takes 20 bytes, and the table a power of two. A mapping record takes a byte for each sector.
test_tables_over_half_of_the_memory_are_refused_before_they_are_made() {
	local half words power=1
	half=$(awk '/^MemTotal/ { print int($2 / 2048) }' /proc/meminfo)
	holds "$half < 1023"
	words="more than the $half MiB that this machine can spare"
	while ((2 * power <= half)); do power=$((2 * power)); done
	disk log 2T
	forge points '1 << 20'
	taken
	forge points '(1 << 26) - 1000'
	turned_down 'cannot allocate' "$words"
	forge points "($power << 20) / 20 + 1"
	turned_down 'cannot allocate' "$words"
	forge mapping "($half + 1) << 20"
	turned_down 'cannot allocate' "$words"
}

is_busy() { (($(cut -d ' ' -f 15 "/proc/$1/stat") > 20)); }

# too_much_work LAYOUT COUNT: so many entries each zero 128 GiB. The module gets a sixteenth of the
# usual limit, which the host tests reach in full.
too_much_work() {
	rmmod optiblk
	insmod /src/build/modules/optiblk.ko max_steps=$((1 << 29))
	trap 'rmdir $FOLDER && rmmod optiblk' EXIT
	disk "$1" 128G
	forge zeroes 4
	taken
	forge zeroes "$2"
	turned_down 'needs cleaning' 'far more work than is plausible'
	echo 1 >$FOLDER/salvage
}

can_be_killed() {
	local status=0
	forge zeroes 16000
	attach &
	eventually 60 is_busy $!
	kill -KILL $!
	wait $! || status=$?
	equal "$status $(<$FOLDER/attached) $(<$FOLDER/error)" "137 0 interrupted"
}

test_a_log_that_has_itself_read_over_and_over_is_given_up() {
	disk log 16M
	forge chain 4
	taken
	forge chain 100
	turned_down 'needs cleaning' 'far more work than is plausible'
}

test_a_log_that_takes_too_much_work_is_given_up() {
	too_much_work log 700
	can_be_killed
}

test_a_defect_table_that_takes_too_much_work_is_given_up() {
	too_much_work mdt 20
	can_be_killed
}

test_a_map_that_takes_too_much_work_is_given_up_but_for_a_salvage() {
	too_much_work slip 700
	taken
	can_be_killed
}

# The kernel's stack has 16 KiB. A quarter has to stay free for the drivers below and for memory reclaim.
test_opening_and_writing_a_volume_leave_a_quarter_of_the_stack_free() {
	local media tracing=/sys/kernel/tracing
	mountpoint -q $tracing || mount -t tracefs none $tracing
	printf '%s\n' 'blk_mq_*' 'scsi_*' '*schedule*' 'try_to_wake_up' '*enqueue_task*' '*dequeue_entit*' >$tracing/stack_trace_filter
	echo 0 >$tracing/stack_max_size
	echo 1 >/proc/sys/kernel/stack_tracer_enabled
	trap 'echo 0 >/proc/sys/kernel/stack_tracer_enabled' EXIT
	noise 256K data
	for media in dvd+rw worm dvd+r; do
		next_disc $media --size 64M
		optiblk format "$drive"
		dev=$(optiblk attach "$drive")
		store data conv=fsync
		store data conv=fsync
		optiblk detach "$dev"
		dev=$(optiblk attach "$drive")
		stored data
		optiblk detach "$dev"
	done
	optiblk revert "$drive" 1
	optiblk detach "$(optiblk attach "$drive" --at 3)"
	cut -c 1-150 $tracing/stack_trace
	(($(<$tracing/stack_max_size) > 4096 && $(<$tracing/stack_max_size) <= 12288))
}
