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
	for version in "$FIXTURES"/*/; do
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
