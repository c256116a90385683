# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# What publishing many files costs.
# shellcheck source=tools/bench/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# disc_with FILES: a BD-R whose volume has that many small files, a hundred to a folder, as ./tree has.
disc_with() {
	rm -rf tree
	python3 - "$1" <<-'END'
		import os, sys
		for number in range(int(sys.argv[1])):
		    folder = f"tree/{number // 10000}/{number // 100}"
		    if number % 100 == 0:
		        os.makedirs(folder)
		    with open(f"{folder}/IMG_{number:06}.jpg", "w") as file:
		        print(number, file=file)
	END
	next_disc bd-r
	optiblk format "$drive" --size 2G >/dev/null 2>&1
	dev=$(optiblk attach "$drive")
	mkfs.ext4 -q -d tree "$dev"
	optiblk detach "$dev"
}

used_bytes() { member used_bytes optiblk status "$drive" --json; }

# Publishes, and prints the bytes of disc, the seconds and the KiB of memory that it takes.
publish() {
	local before figures
	before=$(used_bytes)
	figures=$(cost_of optiblk publish "$drive")
	echo "$(($(used_bytes) - before)) $figures"
}

list_all() {
	mount -r -t udf "$drive" mnt
	find mnt -size +0 -type f | wc -l >count
	umount mnt
}

bench_publish() {
	local name='Publish 100,000 files on a BD-R' small first seconds memory second fresh ours theirs
	wanted "$name"
	mkdir mnt
	disc_with 10000
	read -r _ small _ < <(publish)
	disc_with 100000
	read -r first seconds memory < <(publish)
	row "$name: disc for each file" "$first / 1024 / 100000" KiB most 2.5
	row "$name: memory" "$memory / 1024" MiB most 256
	ratio "$name: time against 10,000 files" "$seconds" "$small" s most 12
	optiblk null load "$drive" disc.img
	fresh=$(drive_seconds list_all)

	mount_disc
	find mnt -name 'IMG_*00.jpg' -print0 | xargs -0 truncate -s +1
	umount mnt
	read -r second _ < <(publish)
	ratio "$name: disc for a publish after 1% have changed, against the first" "$((second >> 20))" "$((first >> 20))" MiB most 0.1

	optiblk null load "$drive" disc.img
	ours=$(drive_seconds list_all)
	holds "$(<count) >= 100000"
	next_disc bd-r
	genisoimage -quiet -udf -o tree.iso tree
	growisofs -use-the-force-luke=spare:none -dvd-compat -Z "$drive=tree.iso" &>/dev/null
	optiblk null load "$drive" disc.img
	theirs=$(drive_seconds list_all)
	equal "$(<count)" 100000
	ratio "$name: drive time to list them all, against genisoimage -udf" "$fresh" "$theirs" s most 1.5
	ratio "$name: drive time to list them all after the second publish, against the same" "$ours" "$theirs" s most 1.5
}
