# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Foreign discs, and a device whose disc changes.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

is_locked() { ! sg_start --eject "$drive" 2>/dev/null; }

sequence() { cat "/sys/block/${dev##*/}/diskseq"; }

announced() { sed -n "\|change.*/block/${dev##*/} |,/^\$/p" events | grep -x DISK_MEDIA_CHANGE=1; }

test_discs_of_any_layout_come_and_go_on_one_device() {
	local before
	drive=$(optiblk null add)
	dev=$(optiblk attach "$drive")
	equal "$(fields state size_bytes)" "empty 0"
	optiblk status "$dev" | grep 'no disc'
	refused 'No medium' dd if="$dev"

	noise 1000000 foreign
	stdbuf -oL udevadm monitor --kernel --property >events &
	eventually 10 test -s events
	before=$(sequence)
	optiblk null load "$drive" foreign
	eventually 10 is layout plain
	eventually 10 announced
	kill $!
	holds "$(sequence) > $before"
	stored foreign
	equal "$(blockdev --getro --getsize64 "$dev" | xargs)" "1 1001472"
	refused 'Read-only' store foreign

	optiblk null blank disc.img --media dvd+r --size 32M
	optiblk null load "$drive" disc.img
	refused 'No medium' dd if="$dev"
	field reason | grep blank
	optiblk null eject "$drive"
	optiblk format disc.img
	optiblk null load "$drive" disc.img
	noise 1M data
	store data
	optiblk eject "$dev"
	optiblk status disc.img --json | jq -e '.notice == null and .live_bytes == 1048576'
	optiblk null load "$drive" foreign
	stored foreign
	optiblk null load "$drive" disc.img
	stored data
	equal "$(fields layout state) $(drive_stat violations)" "log writable 0"
}

test_the_door_is_locked_while_it_is_open_and_eject_works() {
	player
	dev=$(optiblk attach "$drive")
	udevadm settle
	udevadm control --stop-exec-queue
	trap 'udevadm control --start-exec-queue' EXIT
	sg_prevent --allow "$drive"
	exec 3<"$dev"
	is_locked
	refused busy optiblk eject "$dev"
	refused 'unable to eject' eject --cdrom "$dev"
	exec 3<&-
	if is_locked; then
		fail "the door stays locked"
	fi

	for ejector in "optiblk eject" eject; do
		eject --trayclose "$dev"
		stored data
		$ejector "$dev"
		equal "$(field state)" empty
		refused 'not ready' sg_raw "$drive" 00 00 00 00 00 00
		refused 'No medium' dd if="$dev"
	done
	optiblk detach "$dev"
	optiblk null eject "$drive"
	dev=$(optiblk attach data)
	refused 'no optical drive' optiblk eject "$dev"
}

test_c5_no_page_outlives_a_swap() {
	new_cache
	player
	noise 4M other
	dev=$(optiblk attach "$drive" --cache /dev/vda)
	python3 "${BASH_SOURCE%/*}/hold.py" "$dev" data other optiblk null load "$drive" other

	# Those who knew another disc must not write to this one.
	optiblk null blank disc.img --media dvd+r --size 32M
	optiblk format disc.img
	exec 3<"$dev"
	optiblk null load "$drive" disc.img
	refused 'not permitted' store data
	equal "$(head -c 1M <&3 | tr -d '\0' | wc -c)" 0
	exec 3<&-
	udevadm settle
	store data
	stored data
}

test_d8_read_ahead_fails_no_good_sector() {
	local cache bad
	new_cache
	mkdir tree mnt
	noise 2002K tree/a
	noise 2K tree/b
	noise 2M tree/c
	xorriso -report_about WARNING -outdev disc.iso -map tree /
	bad=$(xorriso -report_about WARNING -indev disc.iso -find /b -exec report_lba | awk -F , '/^File/ { print $2 + 0 }')
	cp disc.iso good
	optiblk null damage disc.iso --sectors "$bad" --kind unreadable
	drive=$(optiblk null add)
	optiblk null load "$drive" disc.iso
	sector() { dd if="$1" bs=2k skip="$2" count=1 status=none "${@:3}"; }
	for cache in "" /dev/vda /dev/vda; do
		dev=$(optiblk attach "$drive" ${cache:+--cache "$cache"})
		sector "$dev" $((bad ^ 1)) iflag=direct | cmp - <(sector good $((bad ^ 1)))
		refused 'Input/output error' sector "$dev" "$bad" iflag=direct
		mount -r "$dev" mnt
		diff -r -x b tree mnt
		refused 'Input/output error' cat mnt/b
		umount mnt
		optiblk detach "$dev"
	done
}

test_c10_any_sector_sizes_and_a_disc_that_ends_anywhere() {
	local sizes disc cache
	modprobe loop
	truncate -s 20000256 cache.img
	optiblk cache init cache.img
	for sizes in "512 4096 1000960" "4096 512 1003520" "2048 2048 1001472"; do
		read -ra sizes <<<"$sizes"
		noise "${sizes[2]}" data
		disc=$(losetup -rf --show -b "${sizes[0]}" data)
		cache=$(losetup -f --show -b "${sizes[1]}" cache.img)
		dev=$(optiblk attach "$disc" --cache "$cache")
		truncate -s %2048 data
		for _ in cold warm; do
			dd if="$dev" bs=6k iflag=direct status=none | cmp - data
		done
		equal "$(fetched data)" 0
		optiblk detach "$dev"
		losetup -d "$disc" "$cache"
		eventually 10 no_loops
	done
}

test_a_reset_keeps_the_disc_and_locks_the_door_again() {
	local before
	new_cache
	player
	dev=$(optiblk attach "$drive" --cache /dev/vda)
	udevadm settle
	udevadm control --stop-exec-queue
	trap 'udevadm control --start-exec-queue' EXIT
	exec 3<"$dev"
	before=$(sequence)
	optiblk null fault "$drive" reset
	stored data
	is_locked
	equal "$(sequence)" "$before"
}
