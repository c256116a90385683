# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The null drive's rewritable media, checked with programs that know only real drives.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

test_dvd_rw_format_formats_and_mediainfo_agrees() {
	local media option name blocks
	drive=$(optiblk null add)
	while IFS='|' read -r media option name blocks; do
		optiblk null blank "$media" --media "$media" --size 64M
		optiblk null load "$drive" "$media"
		[[ $media == dvd-ram ]] || dvd+rw-format ${option:+"$option"} "$drive" </dev/null
		dvd+rw-mediainfo "$drive" >report
		grep -F "$name" report
		grep -E "READ CAPACITY: +$blocks\\*2048" report
	done <<-END
		dvd+rw||1Ah, DVD+RW|32768
		dvd-rw|-force=full|13h, DVD-RW Restricted Overwrite|32768
		bd-re||43h, BD-RE|31712
		dvd-ram||12h, DVD-RAM|32768
	END
}

test_cdrwtool_formats_a_cd_into_packets() {
	drive_with cd-rw --size 16M
	cdrwtool -d "$drive" -m 8192 </dev/null
	optiblk null load "$drive" disc.img
	equal "$(blockdev --getsize64 "$drive")" $((16 << 20))
	cmp -n 16M "$drive" /dev/zero
}

test_sr_writes_a_file_system_that_plain_reads_and_never_takes_for_unchanged() {
	local round
	new_cache
	drive_with dvd-ram --size 16M
	mkudffs --media-type=dvdram "$drive" >/dev/null
	mkdir mnt
	for round in 1 2; do
		noise 1M data
		mount -t udf -o rw "$drive" mnt
		cp data mnt/
		umount mnt
		sg_sync "$drive"
		dev=$(optiblk attach "$drive" --cache /dev/vda)
		equal "$round $(fields layout medium cached_bytes)" "$round plain DVD-RAM 0"
		mount -r "$dev" mnt
		cmp data mnt/data
		umount mnt
		optiblk detach "$dev"
	done
	equal "$(drive_stat violations)" 0
}

test_wear_and_scratches() {
	local writes=0
	sector() { sg_dd if="$drive" of=got blk_sgio=1 iflag=fua bs=2048 skip="$1" count=1; }
	drive_with dvd-ram --size 16M --endurance 5
	noise 32K data
	while sg_dd if=data of="$drive" blk_sgio=1 oflag=fua bs=2048 seek=4096 count=16 && sector 4100; do
		writes=$((writes + 1))
		holds "$writes <= 6"
	done
	holds "$writes >= 4"

	optiblk null damage disc.img --scratch 0.005
	optiblk null eject "$drive"
	optiblk null damage disc.img --scratch 0.01mm
	optiblk null load "$drive" disc.img
	refused 'unrecovered error' sector 29
	sector 30
	refused 'from 0.001 to 60' optiblk null damage disc.img --scratch 61
	refused 'only rewritable' optiblk null blank new.img --media bd-r --endurance 5
	[[ ! -e new.img ]]
}
