# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Parity, repairs, rescues and copies, with the loaded module and real file systems.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# disc_field NAME: prints a field of the status of the detached disc in $drive.
disc_field() { member "$1" optiblk status "$drive" --json; }

# Prints the number of sectors up to the end of the recording.
recorded() { echo $(($(member recorded_bytes optiblk probe "$drive" --json) / 2048)); }

# lose FIRST COUNT: makes sectors of the disc in $drive unreadable.
lose() {
	optiblk null damage disc.img --kind unreadable --sectors "$1-$(($1 + $2 - 1))"
	optiblk null load "$drive" disc.img
}

# exits STATUS COMMAND...
exits() {
	local status=0
	"${@:2}" || status=$?
	equal "$status" "$1"
}

# checksums FOLDER
checksums() { (cd "$1" && find . -name .optiblk -prune -o -type f -exec cksum {} + | sort); }

# has_files TARGET [OPTION]...: the volume mounts, and has the files of ./sums.
has_files() {
	mount -r -t optiblk "${@:2}" "$1" mnt
	checksums mnt | diff - sums
	umount mnt
}

# Like has_files, for the published tree of the disc in $drive.
shows_files() {
	optiblk null load "$drive" disc.img
	mount -r -t udf "$drive" mnt
	checksums mnt | diff - sums
	umount mnt
}

# protected_disc MEDIA: a disc in $drive with automatic parity, the mark 'first', and the 12 MiB of ./sums.
protected_disc() {
	mounted_disc "$1" 96M ext4 --parity 10%
	noise 4M mnt/replaced
	cp mnt/replaced first
	optiblk mark "$dev" first
	noise 4M mnt/replaced
	noise 8M mnt/large
	checksums mnt >sums
	umount mnt
}

test_every_file_of_twelve_months_comes_back_after_the_rim_or_the_middle_has_rotted() {
	local month end start
	modprobe loop
	next_disc dvd+r --size 160M --defect-rate 0.3%
	optiblk format "$drive" --mkfs ext4 --parity 10%
	for month in {1..12}; do
		mount_disc
		mkdir "mnt/$month"
		if ((month < 12)); then
			head -c 5M /dev/urandom | split -b 700K - "mnt/$month/"
		else
			refused 'No space left' sh -c 'split -b 700K /dev/urandom mnt/12/'
			checksums mnt >sums
		fi
		umount mnt
		equal "$(disc_field uncovered_bytes)" 0
	done
	optiblk seal "$drive" --publish 2>said
	[[ $(<said) != *'less parity'* ]]
	end=$(recorded)
	holds "$(disc_field survived_run_bytes) > $end * 2048 * 7 / 100"
	optiblk check "$drive"
	shows_files
	cp disc.img whole.img

	for start in $((end - end * 8 / 100)) $((end / 2)); do
		optiblk null eject "$drive"
		cp whole.img disc.img
		lose "$start" $((end * 8 / 100))
		exits 4 optiblk check "$drive" >report
		grep "repairable; 'optiblk copy'" report
		refused "sealed.*'optiblk copy'" optiblk repair "$drive"
		optiblk export "$drive" volume --force
		mount -o loop,ro volume mnt
		checksums mnt | diff - sums
		umount mnt
	done
}

test_after_a_repair_the_module_and_other_computers_read_every_file_again() {
	protected_disc bd-r
	optiblk publish "$drive"
	equal "$(disc_field uncovered_bytes)" 0
	lose 1500 200
	lose 7000 300
	mount_disc -r
	refused 'Input/output' cat mnt/large
	logged "run 'optiblk repair'"
	umount mnt

	exits 4 optiblk check "$drive" --json >report
	jq -e '.repairable and .beyond_repair == [] and .damaged != [] and .parity.margin_percent < 60' report
	optiblk map "$drive" | grep -i repairable
	optiblk repair "$drive" | grep 'repaired .* published point [0-9]* anew'
	optiblk check "$drive"
	has_files "$drive"
	mount_disc -r -o at=first
	cmp first mnt/replaced
	umount mnt
	shows_files

	mount_disc
	echo later >mnt/later
	umount mnt
	optiblk check "$drive"
	equal "$(drive_stat violations)" 0
}

test_a_rotted_disc_is_copied_with_one_drive_through_an_image_that_7_zip_opens() {
	protected_disc dvd+r
	optiblk publish "$drive"
	optiblk history "$drive" --json | jq -c '[.[] | [.point, .time, .name]]' >points
	lose 5000 500
	optiblk copy "$drive" image
	7z x -oextracted image
	checksums extracted | diff - sums
	refused 'holds data' optiblk copy image "$drive"

	next_disc cd-r --size 200M
	optiblk copy image "$drive"
	optiblk history "$drive" --json | jq -c '[.[] | [.point, .time, .name]]' | diff - points
	equal "$(disc_field origin) $(disc_field uncovered_bytes)" "$(member id optiblk status image --json) 0"
	has_files "$drive"
	shows_files

	optiblk copy image compact --history none
	holds "$(member used_bytes optiblk status compact --json) < $(member used_bytes optiblk status image --json) - (4 << 20)"
	has_files compact
	7z t compact
	equal "$(udfinfo compact 2>&1 >/dev/null)" ''
}

test_a_rescue_is_resumed_and_its_mapfile_is_that_of_ddrescue() {
	mounted_disc dvd+r 64M ext4
	noise 8M mnt/large
	checksums mnt >sums
	umount mnt
	cp disc.img clean.img
	lose 4992 64
	refused 'the source is damaged' optiblk copy "$drive" image --mapfile map
	equal "$(ddrescuelog -b 2048 --list-blocks=- map | sed -n '1p;$p' | xargs)" '4992 5055'
	exits 4 optiblk check image --mapfile map

	optiblk null load "$drive" clean.img
	optiblk copy "$drive" image --mapfile map
	optiblk check image --mapfile map
	has_files image
}

test_zeros_that_ddrescue_has_left_for_the_last_backup_are_not_taken_for_a_blank_disc() {
	local start
	mounted_disc dvd+r 64M ext4
	echo old >mnt/old
	umount mnt
	start=$(recorded)
	mount_disc
	noise 2M mnt/new
	umount mnt
	lose "$start" $(($(recorded) - start))
	ddrescue -q -d -n -N -b 2048 "$drive" image map
	truncate -s 64M image
	optiblk check image >report || equal $? 4
	grep 'ends without a closing record' report
	exits 4 optiblk check image --mapfile map
	refused 'changes recorded there are missing' optiblk export image volume --mapfile map
}

test_parity_that_fails_or_meets_a_shutdown_is_no_loss_and_is_made_up_for() {
	local written
	mounted_disc dvd+r 160M ext4 --parity 100%
	noise 2M mnt/first
	RUNLEVEL=0 umount mnt 2>said
	grep 'left for the next unmount' said
	holds "$(disc_field uncovered_bytes) > 2 << 20"
	dev=$(optiblk attach "$drive")
	optiblk detach "$dev"
	equal "$(disc_field uncovered_bytes)" 0

	next_disc dvd+r --size 400M
	optiblk format "$drive" --parity 100%
	dev=$(optiblk attach "$drive")
	tr '\0' x </dev/zero | head -c 66M >data || true
	store data
	mount -t tmpfs -o size=1M none mnt
	TMPDIR=$PWD/mnt exits 5 optiblk detach "$dev" 2>said
	grep 'no data is lost.*temporary space' said
	nothing_attached
	written=$(drive_stat sectors_written)
	TMPDIR=$PWD/mnt refused 'temporary space' optiblk protect "$drive"
	equal "$(drive_stat sectors_written)" "$written"
	optiblk protect "$drive" --parity 2%
	equal "$(disc_field uncovered_bytes)" 0
}

test_export_fills_a_lost_sector_with_an_older_version_on_request() {
	local start
	volume_on dvd+r --size 32M
	noise 64K old
	store old conv=fsync
	start=$(log_end)
	noise 64K new
	store new conv=fsync
	optiblk detach "$dev"
	lose "$start" 16
	refused 'no parity' optiblk repair "$drive"
	exits 1 optiblk export "$drive" volume --fill-older 2>said
	grep -A 1 'as they were at an earlier point' said | grep -x '  0-15'
	cmp -n 64K volume <(head -c 32K old; tail -c 32K new)
}
