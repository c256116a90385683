# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The mdt layout in the driver: packets, spares, tables, and work in the background.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# small MEDIA [OPTION]...: a disc of 32 MiB, formatted with these options and attached.
small() {
	drive_with "$1" --size 32M
	optiblk format "$drive" --certify off "${@:2}" >/dev/null
	dev=$(optiblk attach "$drive")
}

# spoil KIND FIRST [COUNT]: damages the homes of these sectors of $dev.
spoil() {
	local at=$(($(field data_start) + $2))
	optiblk null damage disc.img --kind "$1" --sectors "$at-$((at + ${3-1} - 1))" >/dev/null
}

# beyond NAME NUMBER: a field of the status of $dev is larger.
beyond() { (($(field "$1") > $2)); }

sector() { dd if="$dev" of=got bs=2K skip="$1" count=1 iflag=direct status=none; }

test_discs_are_formatted_from_the_state_in_which_they_were_left() {
	local media
	noise 1M data
	drive=$(optiblk null add)
	for media in cd-rw dvd-rw dvd+rw dvd-ram bd-re; do
		optiblk null blank disc.img --media "$media" --size 64M
		optiblk null load "$drive" disc.img
		if [[ $media == cd-rw ]]; then
			sg_dd if=data of="$drive" blk_sgio=1 bs=2048
			sg_sync "$drive"
			# CLOSE SESSION.
			sg_raw "$drive" 5b 00 02 00 00 00 00 00 00 00
		else
			xorriso -report_about sorry -outdev "$drive" -write_type tao -map data /data
		fi
		optiblk null load "$drive" disc.img
		refused 'holds data' optiblk format "$drive"
		optiblk format "$drive" --force | grep -i "an mdt volume of .* on this ${media/+/\\+}" -E
		refused 'holds data \(an optiblk volume' optiblk format "$drive"
		dev=$(optiblk attach "$drive")
		head -c 1M /dev/zero >zeros
		stored zeros 65536
		store data
		reattach
		stored data
		optiblk eject "$dev"
		optiblk detach "$dev"
		rm disc.img
	done
	equal "$(drive_stat violations)" 0
}

test_a_format_in_the_foreground_shows_its_progress() {
	drive_with cd-rw --size 32M
	TERM=xterm python3 -c 'import pty, sys; pty.spawn(sys.argv[1:])' \
		sh -c "stty cols 120; optiblk format $drive" >screen </dev/null
	grep -aE 'the drive is formatting .* [1-9][0-9]%' screen >/dev/null
	grep -a 'made an mdt volume' screen >/dev/null
}

test_formatting_and_certifying_use_idle_time_stop_for_an_eject_and_resume() {
	local before
	background() { dvd+rw-mediainfo "$drive" | sed -n 's/^ *BG Format Status: *//p'; }
	noise 1M data
	drive_with dvd+rw
	optiblk format "$drive"
	holds "$(drive_stat sectors_written) < 40000"
	equal "$(background)" suspended
	# Certifying starts a second after the attach.
	dev=$drive spoil weak 3000
	dev=$drive spoil unwritable 4000 16
	dev=$(optiblk attach "$drive")
	eventually 60 beyond certified_bytes 10000000
	equal "$(fields replaced_sectors replaced_packets)" "1 1"

	# While requests keep coming, it waits.
	fio --name=busy --filename="$dev" --direct=1 --rw=randwrite --bs=2k --size=1M --fsync=1 --time_based --runtime=600 &>/dev/null &
	eventually 60 beyond written_bytes 0
	before=$(field certified_bytes)
	eventually 60 beyond written_bytes 200000
	holds "$(field certified_bytes) - $before <= 4 << 20"
	kill $! && { wait $! || true; }

	store data
	before=$(field certified_bytes)
	eventually 60 beyond certified_bytes "$before"
	optiblk eject "$dev"
	optiblk detach "$dev"
	optiblk null load "$drive" disc.img
	before=$(optiblk status "$drive" --json | jq .certified_bytes)
	holds "$before > 10000000 && $before < 4000000000"
	dev=$(optiblk attach "$drive")
	holds "$(field certified_bytes) >= $before"
	eventually 60 beyond certified_bytes "$before"
	stored data
	optiblk status "$dev" | grep '% certified'
	equal "$(drive_stat violations)" 0
}

test_d11_odd_requests_reach_the_drive_as_whole_packets() {
	local job=(fio --name=mixed --direct=1 --ioengine=libaio --iodepth=32 --rw=randwrite --offset=6k --size=16M
		--bsrange=2k-1m --bssplit=2k/40:6k/20:34k/20:126k/15:1022k/5 --verify=xxhash --verify_fatal=1 --verify_state_save=0)
	# A CD-RW refuses all else.
	small cd-rw
	"${job[@]}" --filename="$dev" --fsync=50 --verify_backlog=100
	"${job[@]}" --filename="$dev" --randseed=7
	reattach
	"${job[@]}" --filename="$dev" --randseed=7 --verify_only
	equal "$(drive_stat violations)" 0
}

test_d12_a_superblock_is_rewritten_2000_times() {
	small dvd+rw
	noise 64K data
	store data
	# A small flush would end at the journal, and spare the packet its wear. One that zeroes a packet does not.
	python3 - "$dev" <<-'END'
		import fcntl, mmap, os, struct, sys
		BLKZEROOUT = 0x127F
		device = os.open(sys.argv[1], os.O_WRONLY | os.O_DIRECT)
		block = mmap.mmap(-1, 2048)
		for _ in range(2000):
		    block[:] = os.urandom(2048)
		    os.pwrite(device, block, 0)
		    fcntl.ioctl(device, BLKZEROOUT, struct.pack("QQ", 1 << 20, 1 << 16))
		    os.fsync(device)
		open("data", "r+b").write(block)
	END
	reattach
	stored data
	equal "$(fields state marked_sectors)" "writable 0"
	holds "$(field replaced_packets) == 1 || $(field replaced_packets) == 2"
}

test_a_scratch_costs_single_sectors() {
	noise 16M data
	drive_with cd-rw --size 32M
	optiblk null damage disc.img --scratch 2
	optiblk format "$drive" --spares 4M
	dev=$(optiblk attach "$drive")
	store data
	reattach
	stored data
	holds "$(field replaced_sectors) > 500"
	equal "$(fields replaced_packets marked_sectors state)" "0 0 writable"
	optiblk status "$dev" | grep -E 'replaced +[0-9]+ sector'
}

test_a_shaky_sector_is_moved_and_a_lost_one_fails_until_it_is_written() {
	noise 1M data
	small cd-rw
	store data
	reattach
	spoil marginal 100
	stored data
	eventually 30 is replaced_sectors 1
	spoil unreadable 100
	spoil unreadable 200
	refused 'Input/output error' sector 200
	logged 'sector 200 is damaged'
	sector 199
	sector 201
	eventually 30 is marked_sectors 1
	reattach
	optiblk status "$dev" | grep -E 'lost +1 sector'
	refused 'Input/output error' sector 200
	dd if=data of="$dev" bs=2K skip=200 seek=200 count=1 oflag=direct status=none
	reattach
	stored data
	is marked_sectors 0
}

test_the_volume_warns_before_its_spares_run_out_and_then_turns_read_only() {
	local packet
	noise 1M data
	small dvd-rw --spares 256K
	store data
	for packet in 1 2 3 4 5 6 7; do
		spoil weak $((16 * packet)) 16
		store data conv=fsync
		((packet != 5)) || { is state low; logged 'spares are running out'; }
	done
	is state read-only
	logged 'no more writes: the spares have run out'
	refused 'Input/output error' store data
	optiblk detach "$dev"
	dev=$(optiblk attach "$drive" 2>warning)
	grep 'spares have run out' warning
	equal "$(blockdev --getro "$dev")" 1
	stored data
}

test_a_power_cut_harms_no_flushed_neighbour() {
	local after recovered=0
	noise 256K data
	noise 2K new
	small cd-rw
	store data
	# The first dozen commands or so check that the disc is still the same.
	for after in 1 12 16 18 20 22 24 26 28 32 40; do
		reattach
		# udev's probes of the drive would use the count up.
		settle
		optiblk null fault "$drive" power-cut --after "$after"
		store new seek=$((40 * 2048)) oflag=direct,seek_bytes conv=fsync 2>/dev/null || true
		reattach_after_cut
		[[ $(field notice) != *recovered* ]] || recovered=$((recovered + 1))
		sector 40
		cmp -s got new || cmp -n 2048 got data 0 $((40 * 2048))
		dd if=got of=data bs=2K seek=40 conv=notrunc status=none
		stored data
		noise 2K new
	done
	holds "$recovered > 0"
	equal "$(drive_stat violations)" 0
}

test_ext4_keeps_what_was_synced_through_power_cuts() {
	local round
	small dvd+rw
	mkfs.ext4 -qF "$dev"
	mkdir mnt kept
	for round in 1 2 3; do
		mount "$dev" mnt
		noise 300K "kept/$round"
		cp "kept/$round" mnt/
		sync -f mnt
		optiblk null fault "$drive" power-cut --after $((7 * round))
		{ cp -r /src/rust/core/mdt "mnt/lost$round" && sync -f mnt; } 2>/dev/null || true
		umount mnt
		reattach_after_cut
		mount "$dev" mnt
		diff -r -x 'lost*' kept mnt
		umount mnt
		e2fsck -fn "$dev"
	done
}

test_one_copy_of_the_tables_is_enough_and_an_info_packet_is_needed_to_write() {
	local spares end
	noise 1M data
	small dvd-ram
	spoil weak 7
	store data
	spares=$(($(field spare_start) + $(field spare_bytes) / 2048))
	end=$(($(field disc_bytes) / 2048))
	optiblk detach "$dev"
	optiblk null damage disc.img --kind unreadable --sectors "$spares-$((end - 17))"
	dev=$(optiblk attach "$drive" 2>warning)
	grep 'one copy of the tables is damaged' warning
	stored data
	reattach
	is notice null

	optiblk null damage disc.img --kind unreadable --sectors "$((end - 16))-$((end - 1))"
	reattach
	equal "$(fields state replaced_sectors)" "read-only 1"
	field reason | grep 'secondary info packet cannot be read'
	stored data
}

test_c2_the_cache_follows_a_disc_that_was_rewritten_elsewhere() {
	noise 4M data
	noise 2K new
	new_cache
	small dvd+rw
	store data
	reattach --cache /dev/vda
	optiblk cache warm "$dev" | grep "4.0 MiB of the disc's 4.0 MiB"
	reattach --cache /dev/vda
	equal "$(fetched data)" 0
	optiblk detach "$dev"
	cp --sparse=always disc.img twin.img
	cp data twin

	dev=$(optiblk attach "$drive")
	store new seek=$((1000 * 2048)) oflag=direct,seek_bytes
	dd if=new of=data bs=2K seek=1000 conv=notrunc status=none
	reattach --cache /dev/vda
	equal "$(fetched data)" 1
	equal "$(fetched data)" 0

	optiblk eject "$dev"
	optiblk null load "$drive" twin.img
	stored twin
}

test_bad_options_are_refused_by_name() {
	drive_with dvd-ram --size 32M
	refused 'does not suit this medium' optiblk format "$drive" --layout log
	refused 'at least 8 packets' optiblk format "$drive" --spares 4K
	refused 'no room for a volume' optiblk format "$drive" --spares 99%
	refused 'percentage' optiblk format "$drive" --spares 150%
	refused 'cannot read missing' optiblk format "$drive" --boot missing
	refused 'blank' optiblk attach "$drive"
	equal "$(drive_stat sectors_written)" 0
	truncate -s 32M file
	refused 'only to the mdt and slip layouts' optiblk format file --spares 5%
	optiblk format file
	refused 'only the notice volume of an mdt disc' optiblk notice file
	optiblk format file --force --layout MDT --size 8M --label Notes
	equal "$(optiblk status file --json | jq -c '[.layout, .label, .size_bytes]')" '["mdt","Notes",8388608]'
	dev=$(optiblk attach file)
	refused 'in use' optiblk notice file
}
