# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The null drive under unmodified burning programs.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# Checks the two sessions that the disc should have, through sr and through the plain layout.
has_both_sessions() {
	optiblk null load "$drive" disc.img
	mkdir -p mnt
	mount -r "$drive" mnt
	cmp first mnt/first
	cmp second mnt/second
	umount mnt
	contents "$drive" >wanted
	dev=$(optiblk attach "$drive")
	contents "$dev" | cmp - wanted
	optiblk detach "$dev"
	equal "$(drive_stat violations)" 0
}

test_mediainfo_describes_every_dvd_and_bd() {
	local media profile status sectors
	while IFS=: read -r media profile status sectors; do
		next_disc "$media"
		dvd+rw-mediainfo "$drive" >report 2>errors
		cat report errors
		grep -E "Mounted Media: +$profile\$" report
		grep -E "Disc status: +$status" report
		grep -E "(Free Blocks|Track Size|READ CAPACITY): +$sectors\*2(KB|048)" report
		[[ ! -s errors ]]
	done <<-'END'
		dvd-r:11h, DVD-R Sequential:blank:2298496
		dvd+r:1Bh, DVD\+R:blank:2295104
		dvd+r-dl:2Bh, DVD\+R Double Layer:blank:4173824
		dvd-rw:14h, DVD-RW Sequential:blank:2295104
		dvd+rw:1Ah, DVD\+RW:blank:2295104
		dvd-ram:12h, DVD-RAM:other:2236704
		bd-r:41h, BD-R SRM:blank:12219392
		bd-r-dl:41h, BD-R SRM:blank:24438784
		bd-r-xl:41h, BD-R SRM:blank:48878592
		bd-r-rrm:42h, BD-R RRM:other:12219392
		bd-re:43h, BD-RE:blank:12219392
	END
}

test_xorriso_burns_two_sessions() {
	local media name
	noise 1M first
	noise 1M second
	for media in cd-r dvd-r dvd+r bd-r; do
		next_disc "$media" --size 128M
		for name in first second; do
			xorriso -abort_on WARNING -dev "$drive" -map "$name" "/$name" -commit
		done
		xorriso -abort_on WARNING -indev "$drive" -compare first /first -compare second /second | grep -c match
		has_both_sessions
	done
}

test_growisofs_burns_two_sessions() {
	local media
	noise 1M first
	noise 1M second
	genisoimage -quiet -R -o first.iso first
	for media in dvd-r dvd+r bd-r; do
		next_disc "$media" --size 128M
		# By default it formats a BD-R for pseudo-overwrite, and then adds no session. drives.sh has that.
		growisofs -use-the-force-luke=spare:none -Z "$drive=first.iso"
		growisofs -M "$drive" -R second
		has_both_sessions
	done
}

test_dvd_rw_format_formats_what_sr_then_writes_and_mounts() {
	local media
	noise 1M first
	genisoimage -quiet -R -o first.iso first
	mkdir mnt
	for media in dvd+rw bd-re; do
		next_disc "$media" --size 128M
		dvd+rw-format "$drive"
		optiblk null load "$drive" disc.img
		growisofs -Z "$drive=first.iso"
		mount -r "$drive" mnt
		cmp first mnt/first
		umount mnt
	done
	equal "$(drive_stat violations)" 0
}
