# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The cache, in the loaded module and in the tool.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

cache_field() { optiblk cache status "${2-/dev/vda}" --json | jq -r ".$1"; }

# ./data as a pressed disc in $drive, attached as $dev behind /dev/vda.
cached() {
	player
	dev=$(optiblk attach "$drive" --cache /dev/vda)
}

# drop_pages [PARTITION]: takes its pages out of memory, as memory pressure does.
drop_pages() {
	sync "${1-/dev/vda}"
	dd if="${1-/dev/vda}" iflag=nocache count=0 status=none
}

holds_all() { (($(field cached_bytes) >= $(field size_bytes))); }

# has_read SECTORS BEFORE: the drive has read that many sectors since its counter stood at BEFORE. If the machine has
# paused meanwhile, the driver has read exactly two more to recognise the disc.
has_read() {
	local count=$(($(drive_stat sectors_read) - $2))
	((count == $1 + 2)) || equal "$count" "$1"
}

test_hits_come_from_memory_or_from_the_partition() {
	local read
	new_cache
	cached
	equal "$(lsblk -rno NAME /dev/vda | xargs)" "vda ${dev##*/}"
	equal "$(fetched data)" 8
	read=$(drive_stat sectors_read)
	stored data
	equal "$(fields ram_hits partition_hits misses)" "8 0 8"
	eventually 10 holds_all
	drop_pages
	stored data
	equal "$(fields ram_hits partition_hits misses) $(drive_stat sectors_read)" "8 8 8 $read"
	optiblk status "$dev" | grep 'hits  *8 in memory, 8 on the partition'

	fio --name=mixed --filename="$dev" --readonly --direct=1 --ioengine=libaio --iodepth=32 --rw=randread --bsrange=2k-512k --io_size=16M
	equal "$(fields misses damaged_blocks)" "8 0"
}

test_a_partial_hit_fetches_only_what_is_missing() {
	local read
	new_cache
	cached
	dd if="$dev" of=/dev/null bs=64k skip=2 count=1 iflag=direct
	read=$(drive_stat sectors_read)
	head -c 512K data >start
	stored start
	has_read $((256 - 32)) "$read"
}

test_a_miss_fetches_what_is_set_or_what_has_served_best() {
	local read
	new_cache
	player
	refused '32K, 64K, 128K, 256K or 512K' optiblk attach "$drive" --cache /dev/vda --fetch 48K
	dev=$(optiblk attach "$drive" --cache /dev/vda --fetch 256k)
	read=$(drive_stat sectors_read)
	dd if="$dev" of=/dev/null bs=4k skip=300 count=1 iflag=direct
	has_read 128 "$read"
	equal "$(field fetch_bytes)" 262144
	dd if=data of=neighbours bs=256k skip=4 count=1
	equal "$(fetched neighbours 1M)" 0
	optiblk detach "$dev"

	# Seeks take time now, and all of each 512 KiB is wanted sooner or later.
	noise 32M data
	drive=$(optiblk null add --timing real)
	optiblk null load "$drive" data
	dev=$(optiblk attach "$drive" --cache /dev/vda)
	dd if="$dev" of=/dev/null bs=256k count=4 iflag=direct
	fio --name=random --filename="$dev" --readonly --direct=1 --rw=randread --bs=32k --size=6M --offset=8M --output=/dev/null
	holds "$(field fetch_bytes) > 32768 && $(field misses) < 128"
	dd if=data of=part bs=1M skip=8 count=6
	equal "$(fetched part 8M)" 0
}

# Pages that a program can write are not read in place.
test_hits_are_right_while_the_partition_is_mapped() {
	new_cache 8M
	cached
	stored data
	eventually 10 holds_all
	python3 - "$dev" <<-'END'
		import mmap, os, sys
		partition = mmap.mmap(os.open("/dev/vda", os.O_RDONLY), 8 << 20, prot=mmap.PROT_READ)
		assert any(partition[1 << 20 :: 4096])
		got = mmap.mmap(-1, 4 << 20)
		os.readv(os.open(sys.argv[1], os.O_RDONLY | os.O_DIRECT), [got])
		assert got[:] == open("data", "rb").read()
	END
	equal "$(fields misses partition_hits damaged_blocks)" "8 0 0"
}

test_a_hit_does_not_wait_for_a_slow_seek() {
	local layout seeker
	new_cache
	volume_on dvd+r --size 32M
	noise 4M data
	store data
	optiblk detach "$dev"
	head -c 256K data >start
	for layout in disc.img data; do
		optiblk null load "$drive" "$layout"
		dev=$(optiblk attach "$drive" --cache /dev/vda)
		stored start
		udevadm settle
		echo 50 >"$(echo /sys/kernel/config/optinull/*/timing)"
		# More misses than a queue of the usual depth has tags.
		fio --name=misses --filename="$dev" --readonly --direct=1 --ioengine=libaio --iodepth=300 --rw=randread --bs=2k --offset=3M --size=1M --io_size=600K &
		seeker=$!
		trap 'echo off >"$(echo /sys/kernel/config/optinull/*/timing)"' EXIT
		waiting() { (($(awk '{ print $1 }' "/sys/block/${dev##*/}/inflight") > 256)); }
		eventually 20 waiting
		stored start
		drop_pages
		stored start
		waiting
		holds "$(field ram_hits) > 0 && $(field partition_hits) > 0"
		echo off >"$(echo /sys/kernel/config/optinull/*/timing)"
		wait $seeker
		optiblk detach "$dev"
	done
}

test_two_drives_share_a_file_and_status_lists_their_discs() {
	local first id
	truncate -s 32M cache.img
	optiblk cache init cache.img | grep 'made a cache of 31.7 MiB'
	volume_on bd-r --size 32M
	noise 2M ours
	store ours
	reattach --cache cache.img
	equal "$(field cache)" "$PWD/cache.img"
	stored ours
	first=$dev id=$(field id)

	mkdir tree
	noise 1M tree/file
	xorriso -report_about WARNING -outdev foreign.iso -volid HOLIDAY -map tree /
	drive=$(optiblk null add)
	optiblk null load "$drive" foreign.iso
	dev=$(optiblk attach "$drive" --cache cache.img)
	optiblk cache warm "$dev" | grep "1.4 MiB of the disc's 1.4 MiB are cached"
	equal "$(fetched foreign.iso)" 0
	optiblk cache status cache.img | grep -E 'plain +1.4 MiB .* HOLIDAY$'
	equal "$(cache_field 'devices | join(" ")' cache.img)" "$first $dev"
	equal "$(cache_field 'discs[1].id' cache.img)" "$id"
	refused "cache of $first" optiblk cache init --force cache.img

	refused 'knows no disc' optiblk cache forget cache.img --disc xyz
	optiblk cache forget cache.img --disc "$(field cache_disc | tr a-f A-F | head -c 8)"
	equal "$(fetched foreign.iso)" 3
	optiblk detach "$dev"
	dev=$first
	equal "$(fetched ours)" 0
	optiblk detach "$dev"
	optiblk cache forget cache.img --disc "$id"
	equal "$(cache_field 'discs | map(.label) | join(" ")' cache.img)" HOLIDAY
	optiblk cache forget cache.img
	equal "$(cache_field used_bytes cache.img)" 0
	eventually 10 no_loops
}

test_warm_reads_a_disc_once_and_drops_nothing() {
	local seeks
	new_cache 40M
	noise 48M data
	drive=$(optiblk null add)
	optiblk null load "$drive" data
	dev=$(optiblk attach "$drive")
	refused 'no cache; attach it with --cache' optiblk cache warm "$dev"
	optiblk detach "$dev"
	dev=$(optiblk attach "$drive" --cache /dev/vda --bypass always)
	udevadm settle
	seeks=$(drive_stat seeks)
	optiblk cache warm "$dev" 2>warning
	grep 'only the first 39.7 MiB fit' warning
	holds "$(drive_stat seeks) - $seeks <= 1"
	dd if=data of=data.start bs=1M count=38 status=none
	equal "$(fetched data.start) $(field dropped_blocks)" "0 0"
}

test_one_pass_leaves_the_working_set_alone() {
	local pass
	new_cache 8M
	noise 32M data
	drive=$(optiblk null add --timing 0.2)
	optiblk null load "$drive" data
	dev=$(optiblk attach "$drive" --cache /dev/vda)
	scattered() {
		fio --name=set --filename="$dev" --readonly --direct=1 --rw=randread --bs=32k --size=32M --io_size=1M --randseed=1 >/dev/null
	}
	scattered
	stored data
	pass=$(field misses)
	scattered
	equal "$(field misses)" "$pass"
	holds "$(field stream_bypasses) > 0 && $(field bypass_rate_bytes) > 1000000"

	optiblk detach "$dev"
	optiblk cache forget /dev/vda
	echo off >"$(echo /sys/kernel/config/optinull/*/timing)"
	refused 'required.*|--cache' optiblk attach "$drive" --bypass never
	dev=$(optiblk attach "$drive" --cache /dev/vda --bypass Always --bypass-rate 2K --bypass-distance 1M --bypass-margin 0)
	dd if="$dev" of=/dev/null bs=64k count=10 iflag=direct
	dd if="$dev" of=/dev/null bs=64k skip=20 count=1 iflag=direct
	equal "$(fields stream_bypasses nearby_bypasses bypass_rate_bytes bypass_distance_bytes)" "9 1 2048 1048576"
}

test_c3_lookalikes_are_told_apart_or_caught() {
	new_cache
	cached
	stored data
	cp data last
	cp data middle
	dd if=/dev/urandom of=last bs=2k seek=2047 count=1 conv=notrunc status=none
	optiblk null load "$drive" last
	equal "$(fetched last)" 8

	dd if=/dev/urandom of=middle bs=64k seek=15 count=8 conv=notrunc status=none
	optiblk null load "$drive" middle
	dd if="$dev" of=/dev/null bs=32k skip=32 count=1 iflag=direct
	eventually 20 is spot_mismatches 1
	logged 'the cache held other data than the disc'
	stored middle

	optiblk null damage last --sectors 16 --kind unreadable
	optiblk null load "$drive" last
	dd if="$dev" bs=1M skip=1 iflag=direct status=none | cmp -n 3M -i 0:1M - last
	optiblk status "$dev" | grep 'cannot be identified'
	refused 'cannot be identified' optiblk cache warm "$dev"
}

test_c2_a_disc_that_has_changed_elsewhere_shows_no_stale_byte() {
	local copy
	new_cache
	noise 2M image
	for trust in "" "" --trust-rewritable; do
		dev=$(optiblk attach image --cache /dev/vda $trust)
		equal "$(fetched image)" "$([[ $trust ]] && echo 0 || echo 4)"
		optiblk detach "$dev"
		[[ -e changed ]] || dd if=/dev/urandom of=image bs=2k seek=300 count=1 conv=notrunc status=none
		touch changed
	done

	volume_on dvd+r --size 32M
	store image
	reattach --cache /dev/vda
	stored image
	optiblk eject "$dev"
	for copy in one two; do
		cp --sparse=always disc.img "$copy.img"
		cp image "$copy"
		dd if=/dev/urandom of="$copy" bs=64k count=1 conv=notrunc status=none
		optiblk null load "$drive" "$copy.img"
		store "$copy" bs=64k count=1
		stored "$copy"
		optiblk eject "$dev"
	done
	for copy in one two; do
		optiblk null load "$drive" "$copy.img"
		equal "$(fetched "$copy")" 0
	done
}

# below TABLE: changes what the device between the cache and /dev/vda does.
below() {
	dmsetup reload below --table "0 $*"
	dmsetup resume below
}

test_c7_a_stalled_partition_delays_no_reader_and_loses_to_an_overwrite() {
	blank_disk
	dmsetup create below --table "0 131072 linear /dev/vda 0"
	optiblk cache init /dev/mapper/below
	volume_on dvd+r --size 64M
	noise 8M old
	noise 8M new
	store old
	reattach --cache /dev/mapper/below
	dmsetup suspend --nolockfs below
	trap 'dmsetup resume below' EXIT
	stored old
	store new conv=fsync
	stored new
	dmsetup resume below
	stored new
	reattach --cache /dev/mapper/below
	equal "$(fetched new)" 0
}

test_c1_a_cache_that_fails_shrinks_or_holds_garbage() {
	local table
	blank_disk
	dmsetup create below --table "0 65536 linear /dev/vda 0"
	optiblk cache init /dev/mapper/below
	player
	for table in "65536 error" "2048 linear /dev/vda 0"; do
		dev=$(optiblk attach "$drive" --cache /dev/mapper/below)
		stored data
		eventually 10 holds_all
		drop_pages /dev/mapper/below
		below "$table"
		stored data
		equal "$(field cache_state)" failed
		optiblk status "$dev" | grep 'the cache has failed'
		logged 'reads now come from the disc'
		optiblk detach "$dev"

		dev=$(optiblk attach "$drive" --cache /dev/mapper/below 2>warning)
		grep -E 'has failed|has shrunk' warning
		stored data
		optiblk detach "$dev"
		below 65536 linear /dev/vda 0
	done

	dd if=/dev/urandom of=/dev/mapper/below bs=256k seek=1 count=4 conv=fsync status=none
	dev=$(optiblk attach "$drive" --cache /dev/mapper/below)
	stored data
	holds "$(field damaged_blocks) > 0"
	equal "$(fetched data) $(field cache_state)" "0 active"
}

test_c1_a_cache_that_vanishes() {
	local disk
	modprobe -a sd_mod
	disk=$(scsi_debug dev_size_mb=16)
	udevadm settle
	optiblk cache init "/dev/$disk"
	player
	dev=$(optiblk attach "$drive" --cache "/dev/$disk")
	stored data
	echo 1 >"/sys/block/$disk/device/delete"
	stored data
	stored data
	eventually 10 is cache_state failed
	optiblk detach "$dev"
	eventually 10 rmmod scsi_debug
}

test_c4_init_and_attach_refuse_the_wrong_partition() {
	player
	truncate -s 20M image
	mkfs.ext4 -q image
	cp image before
	refused 'holds data \(ext4\).*--force' optiblk cache init image
	refused 'holds no cache' optiblk attach "$drive" --cache image
	refused 'holds no cache' optiblk cache forget image
	refused 'not on a disc' optiblk attach image --cache "$drive"
	refused 'not on a disc' optiblk cache init --force "$drive"
	refused 'no such file' optiblk attach "$drive" --cache missing
	refused 'has only 20.0 MiB' optiblk cache init --force image --size 1G
	refused 'too small' optiblk cache init --force image --size 1M
	mkdir mnt
	mount -r image mnt
	refused 'in use' optiblk cache init --force image
	refused 'in use' optiblk attach "$drive" --cache image
	umount mnt
	cmp image before

	optiblk cache init --force image
	refused 'an optiblk cache' optiblk cache init image
	refused 'an optiblk cache' optiblk format image
	refused 'in use' optiblk attach image --cache image
	truncate -s 2T large
	optiblk cache init large
	refused 'too large.*--size' optiblk attach "$drive" --cache large
	equal "$(optiblk status --json) $(</sys/module/optiblk/refcnt)" "[] 0"
}
