# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# A log volume under defects, damage, power cuts and a full disc.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

skips() { field 'last_skips | map("\(.first)-\(.last)") | join(" ")'; }

test_defects_become_skips_that_outlast_attach() {
	local end wanted
	volume_on bd-r --size 64M
	end=$(log_end)
	optiblk null damage disc.img --sectors $((end + 70)) --kind unwritable
	optiblk null damage disc.img --sectors $((end + 170)) --kind weak
	optiblk null damage disc.img --sectors $((end + 270)) --kind corrupt
	noise 4M data
	store data conv=fsync
	wanted="$((end + 64))-$((end + 95)) $((end + 160))-$((end + 191)) $((end + 256))-$((end + 287))"
	equal "$(skips)" "$wanted"
	crash
	equal "$(skips)" "$wanted"
	stored data
	equal "$(drive_stat violations)" 0
}

test_known_flaws_receive_no_data() {
	drive_with dvd+r --size 64M
	optiblk format "$drive" --avoid 3000-3100,4000
	dev=$(optiblk attach "$drive" --verify off)
	noise 8M data
	store data
	optiblk null damage disc.img --sectors 3000-3100,4000 --kind unreadable
	reattach
	stored data
	equal "$(skips)" "2992-3103 4000-4015"
	cmp -n $((112 * 2048)) -i $((2992 * 2048)):0 disc.img /dev/zero
	equal "$(drive_stat violations)" 0
}

test_when_retries_run_out_flushed_data_stays() {
	volume_on dvd+r --size 64M
	noise 1M data
	store data conv=fsync
	optiblk null damage disc.img --sectors "$(log_end)-32000" --kind weak
	refused 'Input/output error' store data bs=4k count=1 seek=1000 conv=fsync
	equal "$(field state)" read-only
	logged 'no more writes: writing kept failing'
	stored data
	refused 'may be lost: writing kept failing' optiblk detach "$dev"
	dev=$(optiblk attach "$drive")
	stored data
}

test_damaged_data_is_an_error_and_never_wrong() {
	local end sector
	volume_on dvd+r --size 64M
	end=$(log_end)
	noise 2M data
	store data
	optiblk null damage disc.img --sectors $((end + 20)) --kind unreadable
	optiblk null damage disc.img --sectors $((end + 70)) --kind corrupt
	reattach
	for sector in 20 70; do
		refused 'Input/output error' dd if="$dev" of=/dev/null bs=2k skip=$sector count=1 iflag=direct
	done
	logged 'read failed: sector [0-9]+ is damaged'
	tail -c +$((80 * 2048 + 1)) data >rest
	stored rest $((80 * 2048))
	store data
	stored data
}

test_a_lost_mapping_record_is_rebuilt_and_recorded_again() {
	local records
	volume_on dvd+r --size 64M
	noise 12M data
	# A commit writes the mapping record for those before it.
	store data oflag=dsync
	records=$(head -c "$(field used_bytes)" disc.img | LC_ALL=C grep -aob OPTIBLKM |
		awk -F: '{ print int($1 / 2048) }' | paste -sd,)
	optiblk null damage disc.img --sectors "$records" --kind corrupt
	# A detach would write a checkpoint, which needs no earlier record.
	crash
	field notice | grep '1 lost mapping record(s) rebuilt'
	stored data
	reattach
	equal "$(field notice)" null
	stored data
	equal "$(drive_stat violations)" 0
}

test_lost_summaries_need_salvage() {
	local start sector
	volume_on dvd+r --size 64M
	start=$(log_end)
	noise 20K data
	# Each flush takes one unit of 16 sectors. Three are lost, and the next copies the last summary.
	store data bs=2k oflag=dsync
	# A detach would write a mapping record, which stands in for all the summaries.
	optiblk null fault "$drive" power-cut
	optiblk detach "$dev"
	optiblk null load "$drive" disc.img
	optiblk null damage disc.img --sectors $((start + 48))-$((start + 95)) --kind unreadable
	refused 'no readable record .* --salvage' optiblk attach "$drive"
	dev=$(optiblk attach "$drive" --salvage)
	fields state notice | grep '^read-only .* 64 KiB of the log have no record, so some sectors may be out of date$'
	for sector in 0 1 2 6 7 8 9; do
		dd if=data of=one bs=2k skip=$sector count=1 status=none
		stored one $((sector * 2048))
	done
	refused 'Input/output error' dd if="$dev" of=/dev/null bs=2k skip=5 count=1 iflag=direct
	equal "$(drive_stat violations)" 0
}

test_a_power_cut_loses_no_synced_file() {
	local round
	volume_on dvd+r --size 256M --defect-rate 0.003
	mkfs.ext4 -q "$dev"
	mkdir mnt synced
	noise 20M large
	for round in 0 7 40; do
		mount "$dev" mnt
		diff -r -x 'l*' synced mnt
		noise 300K "synced/$round"
		cp "synced/$round" mnt/
		sync -f mnt
		optiblk null fault "$drive" power-cut --after "$round"
		refused 'Input/output error|Read-only' dd if=large of=mnt/large bs=1M conv=fsync
		umount mnt
		reattach_after_cut 2>notice
		grep -E 'not detached|left out' notice
	done
	mount "$dev" mnt
	diff -r -x 'l*' synced mnt
	umount mnt
	e2fsck -fn "$dev"
	equal "$(drive_stat violations)" 0
}

test_a_reset_or_an_underrun_loses_nothing() {
	local fault
	volume_on dvd+r --size 64M
	for fault in reset underrun; do
		noise 4M data
		optiblk null fault "$drive" "$fault" --after 8
		store data conv=fsync
		crash
		stored data
	done
	equal "$(drive_stat violations)" 0
}

test_a_swapped_disc_is_left_alone() {
	volume_on dvd+r --size 64M
	optiblk null blank other.img --media dvd+r --size 64M
	optiblk format other.img
	cp --sparse=always other.img before.img
	noise 64K data
	exec 3<"$dev"
	store data bs=64k
	optiblk null load "$drive" other.img
	refused 'error' sync "$dev"
	equal "$(field state)" empty
	field reason | grep 'swapped while in use'
	logged 'writes since the last flush may be lost'
	refused 'Input/output error' store data
	refused 'Input/output error' dd of=/dev/null count=1 <&3
	exec 3<&-
	truncate -s 64K zeros
	stored zeros
	refused 'may be lost' optiblk detach "$dev"
	cmp other.img before.img
}

test_d1_a_full_disc_warns_refuses_and_still_mounts() {
	local round=0 warned=
	volume_on dvd+r --size 48M
	mkfs.ext4 -q "$dev"
	mkdir mnt synced
	mount "$dev" mnt
	noise 2M churn
	while noise 20K "file" && cp file "mnt/$round" && cp churn mnt/churn && sync "mnt/$round" mnt/churn mnt; do
		mv file "synced/$round"
		[[ $(field state) != low ]] || warned=yes
		round=$((round + 1))
	done
	equal "$warned $(field state)" "yes full"
	logged 'nearly full'
	holds "$(df --output=avail mnt | tail -n 1) > 10000"
	umount mnt
	refused 'No space left' store churn

	refused 'is detached, but .*the disc is full' optiblk detach "$dev"
	dev=$(optiblk attach "$drive" 2>advice)
	grep 'full.*--volatile' advice
	equal "$(blockdev --getro "$dev")" 1
	cp --sparse=always disc.img before.img
	reattach --volatile
	mount "$dev" mnt
	diff -r -x 'lost+found' -x churn -x "$round" synced mnt
	echo dropped >mnt/note
	umount mnt
	reattach --volatile --buffer 1M
	mount "$dev" mnt
	[[ ! -e mnt/note ]]
	umount mnt
	refused 'No space left' store churn
	optiblk detach "$dev"
	cmp disc.img before.img
	equal "$(drive_stat violations)" 0
}
