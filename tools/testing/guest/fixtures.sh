# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Discs and caches that the tool has made once, and that every version must open whole.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"
FIXTURES=${BASH_SOURCE%/*}/../fixtures
# shellcheck source=tools/testing/fixtures/contents
. "$FIXTURES/contents"

# open_disc FOLDER LAYOUT: it has its data, all of it in $cache too, and takes more.
open_disc() {
	xz -dc "$1/$2.img.xz" >disc.img
	optiblk check disc.img
	optiblk null load "$drive" disc.img
	dev=$(optiblk attach "$drive" --cache "$cache")
	equal "$(fields layout label state)" "$2 $2 writable"
	equal "$(fetched second)" 0
	store pressed seek=1
	reattach
	stored second
	stored pressed 1048576
	optiblk detach "$dev"
	if [[ $2 == log ]]; then
		dev=$(optiblk attach "$drive" --at first)
		stored first
		optiblk detach "$dev"
	fi
	optiblk null eject "$drive"
}

test_those_of_every_format_version_open_whole() {
	local version layout
	make_contents
	modprobe loop
	drive=$(optiblk null add)
	for version in "$FIXTURES"/[0-9]*/; do
		xz -dc "$version/cache.img.xz" >cache.img
		cache=$(losetup -f --show cache.img)
		for layout in log mdt slip; do
			open_disc "$version" $layout
		done
		optiblk null load "$drive" pressed
		dev=$(optiblk attach "$drive" --cache "$cache")
		equal "$(fetched pressed)" 0
		optiblk detach "$dev"
		losetup -d "$cache"
	done
	equal "$(drive_stat violations)" 0
}

test_a_published_protected_and_repaired_backup_disc_and_its_catalogue_open_whole() {
	local at
	make_contents
	export OPTIBLK_CATALOG=$PWD/catalog.sqlite
	xz -dc "$FIXTURES/extensions/catalog.sqlite.xz" >catalog.sqlite
	xz -dc "$FIXTURES/extensions/backup.img.xz" >disc.img
	drive=$(optiblk null add)
	optiblk null load "$drive" disc.img
	optiblk restore "$drive" run1 --set fixture --at 1
	cmp first run1/file
	mkdir mnt
	mount -r -t udf "$drive" mnt
	cmp second mnt/file
	umount mnt

	# After new rot, the advice of restore leads to the files, with a catalogue that comes from the disc.
	at=$(($(grep -abo -m 1 'second 00002000' disc.img | cut -d : -f 1) / 2048))
	optiblk null damage disc.img --kind unreadable --sectors "$at"
	optiblk null load "$drive" disc.img
	refused "run 'optiblk copy DRIVE IMAGE', and restore from IMAGE" optiblk restore "$drive" run2 --set fixture
	optiblk check "$drive" --files >report || true
	grep 'file: .* are damaged' report
	optiblk copy "$drive" copy.img
	rm catalog.sqlite
	optiblk catalog add copy.img
	optiblk restore copy.img run2 --set fixture
	cmp second run2/file
}

test_a_rewritable_disc_that_crashed_after_a_deferred_flush_opens_whole() {
	make_contents
	dd if=pressed of=second bs=4K count=1 conv=notrunc status=none
	xz -dc "$FIXTURES/extensions/deferred.img.xz" >disc.img
	drive=$(optiblk null add)
	optiblk null load "$drive" disc.img
	dev=$(optiblk attach "$drive")
	stored second
	reattach
	stored second
	is state writable
}
