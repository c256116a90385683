# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The scripts in samples/.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

test_power_cut() {
	mkdir tree
	head -c 6000000 /dev/urandom | split -b 100000 - tree/
	/src/samples/power-cut tree >said 2>errors || fail "$(<errors)"
	grep -x 'All 58 synced files are intact.' said
	grep -E '^All [1-9][0-9] files whose copy succeeded are on the disc' said
	grep 'mounted read-only: the disc is full' errors
	equal "$(optiblk status --json)" "[]"
}

test_qualify_drive_reports_on_a_drive_and_spares_a_used_disc() {
	drive_with cd-r --size 128M
	refused 'nothing was written' /src/samples/qualify-drive "$drive" report <<<no
	equal "$(drive_stat sectors_written)" 0
	/src/samples/qualify-drive --yes "$drive" report
	grep 'Null drive' report
	grep 'seal: ok' report
	grep -x 'flush_extra_sectors: 7' report
	grep -cE '^(fua_reads_the_disc|blank_sector|close_session_ms|management_used_by_32_flushes): ' report | grep -x 4
	# The writes of the tool and those of the module are there, and none has data.
	sed -n '/^== format/,/^== attach/p' report | grep -c '^> 2a00'
	sed -n '/^== large write/,/^== detach/p' report | grep -c '^> 2a00'
	equal "$(grep -cE '^> 2[8a].* ok:[0-9]+ [0-9a-f]+$' report)" 0
	equal "$(tail -n 1 report)" 'result: passed'
	refused 'needs a blank disc' /src/samples/qualify-drive --yes "$drive" report

	next_disc dvd-r --size 128M
	optiblk null fault "$drive" management-full
	refused 'management area is full' /src/samples/qualify-drive --yes "$drive" report
	equal "$(tail -n 1 report)" 'result: FAILED'
}

test_monthly_backup_restores_an_earlier_month() {
	local used
	drive_with bd-r --size 256M
	mkdir home
	noise 6M home/large
	echo october >home/letter
	/src/samples/monthly-backup save "$drive" home 2026-10
	cp -a home october
	used=$(optiblk status "$drive" --json | jq .used_bytes)

	rm home/letter
	echo more >>home/large
	/src/samples/monthly-backup save "$drive" home 2026-11
	holds "$(optiblk status "$drive" --json | jq .used_bytes) - $used < 3 << 20"
	refused 'has a backup named 2026-11' /src/samples/monthly-backup save "$drive" home 2026-11

	/src/samples/monthly-backup restore "$drive" 2026-10 first
	/src/samples/monthly-backup restore "$drive" 2026-11 second
	diff -r october first
	diff -r home second
	equal "$(drive_stat violations) $(optiblk status --json)" '0 []'
}

test_encrypted_disc_keeps_no_plain_text_and_its_mark_is_clean() {
	drive_with dvd+r --size 128M
	mkdir mnt
	noise 32 key
	LUKS_OPTIONS='--pbkdf pbkdf2 --pbkdf-force-iterations 1000' /src/samples/encrypted-disc open "$drive" mnt key
	echo 'a very secret sentence' >mnt/secret
	optiblk mark "$drive" first 2>said
	[[ ! -s said ]]
	rm mnt/secret
	/src/samples/encrypted-disc close "$drive" mnt
	equal "$(grep -caF 'very secret' disc.img)" 0
	holds "$(optiblk status "$drive" --json | jq .live_bytes) < 8 << 20"

	optiblk revert "$drive" first
	refused 'No key' /src/samples/encrypted-disc open "$drive" mnt said
	/src/samples/encrypted-disc open "$drive" mnt key
	equal "$(<mnt/secret)" 'a very secret sentence'
	/src/samples/encrypted-disc close "$drive" mnt
	equal "$(optiblk status --json)" '[]'
}

test_shelf_has_every_disc_served_from_one_cache() {
	local number
	new_cache
	drive=$(optiblk null add)
	/src/samples/shelf "$drive" /dev/vda 3 >said &
	for number in 1 2 3; do
		noise 2M "disc$number"
		eventually 60 grep -q "disc $number of 3" said
		# The disc that was ejected must not come back by itself.
		udevadm trigger --settle "$drive"
		refused 'No medium' head -c 1 "$drive"
		optiblk null load "$drive" "disc$number"
	done
	wait $!
	dev=$(optiblk attach "$drive" --cache /dev/vda)
	for number in 1 2 3; do
		optiblk null load "$drive" "disc$number"
		eventually 30 is cached_bytes $((2 << 20))
		equal "$(fetched "disc$number")" 0
	done
}

test_virtual_machine_boots_from_a_cached_disc_and_writes_to_it() {
	new_cache
	volume_on dvd+r --size 64M
	# A boot sector that has the BIOS copy it to the disk's second sector, and then ends QEMU with status 0.
	{ printf '\x31\xc0\x8e\xc0\xbb\x00\x7c\xb9\x02\x00\xb6\x00\xb8\x01\x03\xcd\x13\xba\x04\x06\xb8\x00\x20\xef\xf4' &&
		head -c 485 /dev/zero && printf '\x55\xaa'; } >sector
	dd if=sector of="$dev" conv=fsync status=none
	optiblk detach "$dev"
	timeout 200 /src/samples/virtual-machine "$drive" /dev/vda -nodefaults -display none -no-reboot -m 16
	holds "$(optiblk cache status /dev/vda --json | jq '.discs[0].cached_bytes') > 0"
	optiblk export "$drive" after
	cmp -n 1024 after <(cat sector sector)
	optiblk export "$drive" before --at "$(optiblk history "$drive" --json | jq -r '.[].name // empty')"
	cmp -n 1024 before <(cat sector /dev/zero)
}
