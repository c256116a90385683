# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# How well a backup fills its discs, and what it costs beside the same steps by hand.
# shellcheck source=tools/bench/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

export OPTIBLK_CATALOG=$PWD/catalog

# photos FIRST LAST: adds files of 0.5 to 5 MiB to ./home, twenty to a folder.
photos() {
	local number
	for number in $(seq "$1" "$2"); do
		mkdir -p "home/$((number / 20))"
		noise $((512 + number * 1237 % 4608))K "home/$((number / 20))/$number.jpg"
	done
}

new_disc() { next_disc bd-r --size 512M --defect-rate 0.003 --seed 1; }

format_by_hand() { optiblk format "$drive" --mkfs ext4 --parity 10% && mount_disc; }

back_up_by_hand() {
	format_by_hand
	cp -a home/. mnt
	optiblk mark "$dev" first
	umount mnt
	optiblk publish "$drive"
}

bench_backup() {
	local name='Backup to BD-Rs of 512 MiB' ours theirs room
	wanted "$name"
	photos 1 80
	new_disc
	theirs=$(drive_seconds back_up_by_hand)
	new_disc
	ours=$(drive_seconds optiblk backup home "$drive" --set small)
	ratio "$name: drive time, against format, mount, cp, mark, umount and publish" "$ours" "$theirs" s most 1.1

	photos 81 180
	new_disc
	format_by_hand >&2
	room=$(df --output=avail -B1 mnt | tail -n 1)
	umount mnt
	new_disc
	optiblk backup home "$drive" --set large </dev/null >&2 || (($? == 3))
	ours=$(optiblk find '' --json | jq 'map(select(.set == "large") | .size_bytes) | add')
	ratio "$name: files on a full disc, against what df shows on a new one" "$(calc "$ours / 1048576")" "$(calc "$room / 1048576")" MiB least 0.97
}
