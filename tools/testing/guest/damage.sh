# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Damage never looks like health, and costs no more than it must.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# damage KIND FIRST COUNT
damage() { optiblk null damage disc.img --kind "$1" --sectors $(($2))-$(($2 + $3 - 1)) >/dev/null; }

# read_sectors FIRST COUNT
read_sectors() { dd if="$dev" bs=$(($2 * 2048)) skip=$(($1 * 2048)) count=1 iflag=direct,skip_bytes status=none; }

# check_finds_damage: prints the report of a check that exits with 4.
check_finds_damage() {
	local status=0
	optiblk check "$drive" "$@" || status=$?
	equal $status 4
}

# Prints the position of the newest superblock's head.
newest_head() {
	local offset
	offset=$(grep -aob OPTIBLKV disc.img | tail -n 1 | cut -d : -f 1)
	echo $((offset / 2048 - 224))
}

test_a_rotten_end_is_given_up_only_on_request_and_check_remembers_that() {
	local month end written
	mounted_disc dvd+r 64M ext4
	for month in october november; do
		noise 2M mnt/$month
		optiblk mark "$dev" $month
	done
	umount mnt
	end=$(($(member used_bytes optiblk status "$drive" --json) / 2048))
	damage unreadable "$end - 512" 512

	written=$(drive_stat sectors_written)
	mount_disc 2>said
	grep "newest mark that this leaves whole is 'october'" said
	grep 'mounted read-only: .*--accept-loss' said
	[[ -f mnt/october ]]
	umount mnt
	equal "$(drive_stat sectors_written)" "$written"
	check_finds_damage --json >report
	equal "$(jq -c '[.unreadable, .newest_whole_mark.name]' report)" "[[{\"first\":$((end - 512)),\"last\":$((end - 1))}],\"october\"]"

	mount_disc -o accept-loss
	echo new >mnt/december
	umount mnt
	mount_disc 2>said
	equal "$(<said)$(<mnt/december)" new
	umount mnt
	check_finds_damage | grep 'an unreadable end .* was given up'
}

test_a_log_whose_head_is_unreadable_is_found_through_its_first_session() {
	volume_on dvd+r --size 64M
	noise 1M data
	store data
	optiblk detach "$dev"
	damage unreadable "$(newest_head) + 16" 240
	dev=$(optiblk attach "$drive" 2>said)
	grep 'head is damaged' said
	stored data
	optiblk detach "$dev"
	check_finds_damage | grep 'head is damaged'
}

test_an_unreadable_head_is_never_taken_for_an_older_volume_or_a_foreign_disc() {
	volume_on dvd+r --size 64M
	optiblk detach "$dev"
	optiblk format "$drive" --force >/dev/null
	damage unreadable "$(newest_head) + 16" 240
	refused 'disc sectors [0-9]+ to [0-9]+ are unreadable' optiblk attach "$drive"
	refused 'are unreadable' optiblk check "$drive"

	next_disc dvd+rw --size 64M
	optiblk format "$drive" --certify off >/dev/null
	damage unreadable 16 240
	refused 'disc sectors 16 to 255 are unreadable' optiblk attach "$drive"

	next_disc dvd+r --size 64M
	xorriso -dev "$drive" -map /src/samples /samples 2>/dev/null
	optiblk null load "$drive" disc.img
	optiblk format "$drive" --keep >/dev/null
	damage unreadable "$(newest_head) + 16" 240
	refused 'are unreadable' optiblk attach "$drive"
}

test_a_copy_goes_through_a_dead_zone_and_the_user_is_told() {
	local zone
	noise 12M data
	for zone in unwritable:35 weak:100; do
		mounted_disc bd-r 512M ext4
		damage ${zone%:*} "$(log_end) + 2048" "${zone#*:} * 512"
		cp data mnt
		umount mnt 2>said
		grep -E 'MiB of the disc could not be written and were skipped' said
		logged 'MiB of the disc could not be written'
		mount_disc
		cmp data mnt/data
		umount mnt
	done
	equal "$(drive_stat violations)" 0
}

test_one_unreadable_sector_and_two_rotten_summaries_cost_nothing_else() {
	local start sector
	volume_on dvd+r --size 64M
	start=$(log_end)
	noise 4K data
	for sector in {0..9}; do
		dd if=data of="$dev" bs=4K seek="$sector" oflag=direct conv=fsync status=none
	done
	damage unreadable "$start" 1
	damage unreadable "$start + 7 * 16" 32
	reattach
	refused 'Input/output' read_sectors 0 1
	read_sectors 1 1 | cmp - <(tail -c 2K data)
	refused 'Input/output' read_sectors 14 1
	stored data $((9 * 4096))
	is state writable
}

test_neighbours_that_no_checksum_vouches_for_are_offered_only_as_unverified() {
	local media start
	noise 64K data
	for media in cd-rw worm; do
		next_disc $media --size 64M
		optiblk format "$drive" >/dev/null
		dev=$(optiblk attach "$drive")
		store data
		start=$(field data_start)
		optiblk detach "$dev"
		damage unreadable "$start + 3" 2

		dev=$(optiblk attach "$drive")
		refused 'Input/output' read_sectors 0 2
		reattach --salvage 2>said
		grep unverified said
		read_sectors 0 2 | cmp -n 4096 - data
		optiblk detach "$dev"
		refused 'cannot be verified' optiblk export "$drive" $media.img
		cmp -n 4096 $media.img data
	done
}

# A DVD+RW that is attached as $dev without verification, whose data begins at $start.
unverified_volume() {
	drive_with dvd+rw --size 64M
	optiblk format "$drive" --certify off >/dev/null
	# sr learns the size of the formatted disc only when it is loaded again.
	optiblk null load "$drive" disc.img
	dd if="$drive" of=/dev/null bs=2K count=1 status=none
	dev=$(optiblk attach "$drive" --verify off)
	settle
	start=$(field data_start)
	noise 16M data
}

# store_beside_reader SECTOR: stores ./data while another program reads that disc sector every 2 ms.
store_beside_reader() {
	python3 - "$drive" $(($1 * 2048)) >ready <<-END &
		import contextlib, mmap, os, sys, time
		drive, page = os.open(sys.argv[1], os.O_RDONLY | os.O_DIRECT | os.O_NONBLOCK), mmap.mmap(-1, 2048)
		assert os.preadv(drive, [page], 65536) == 2048
		print("ready", flush=True)
		while True:
		    with contextlib.suppress(OSError):
		        os.preadv(drive, [page], int(sys.argv[2]))
		    time.sleep(0.002)
	END
	eventually 60 test -s ready
	store data conv=fsync
	kill $!
	wait $! || true
}

test_mdt_without_verification_survives_another_program_that_reads_the_drive() {
	local block
	unverified_volume
	for block in 20 70 150 260 390 500; do
		damage unwritable "$start + $block * 16" 16
	done
	store_beside_reader 32
	reattach
	stored data
}

test_mdt_without_verification_reads_back_after_an_error_has_gone_to_another_program() {
	local before
	unverified_volume
	before=$(drive_stat sectors_read)
	store data conv=fsync
	holds "$(drive_stat sectors_read) - $before < 1024"

	noise 16M data
	damage unreadable 64 1
	store_beside_reader 64
	holds "$(drive_stat sectors_read) - $before > 4096"
}

# failed_reads COMMAND...: prints how many reads of the drive fail while the command fails.
failed_reads() {
	local before
	before=$(drive_stat failed_reads)
	! "$@" &>/dev/null || fail "succeeded: $*"
	echo $(($(drive_stat failed_reads) - before))
}

test_failed_reads_in_a_ring_are_rationed() {
	local start counts=()
	volume_on dvd+r --size 64M
	start=$(log_end)
	noise 12M data
	store data
	damage unreadable "$start + 2048" 1024
	reattach
	settle
	counts+=("$(failed_reads read_sectors 2500 2)" "$(failed_reads read_sectors 2500 2)")
	reattach
	settle
	counts+=("$(failed_reads cat "$dev")")
	optiblk detach "$dev"
	settle
	counts+=("$(failed_reads optiblk check "$drive")" "$(failed_reads optiblk export "$drive" image)")
	echo "failed reads: ${counts[*]}" >/dev/kmsg
	holds "counts[0] <= 12 && counts[1] <= 3 && counts[2] <= 60 && counts[3] <= 260 && counts[4] <= 260"
}
