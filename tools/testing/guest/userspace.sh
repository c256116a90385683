# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# A process in the place of the module. The first tests here are those of other suites, with the module unloaded.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# again SUITE NAME: runs that test through a server.
again() {
	rmmod optiblk
	# shellcheck source=/dev/null
	. "${BASH_SOURCE%/*}/$1.sh"
	"test_$2"
	[[ ! -d /sys/module/optiblk ]]
}

server() { cut -d : -f 2 "/sys/block/${dev##*/}/backend"; }

is_gone() { [[ ! -e /proc/$1/fd/0 ]]; }

# A new DVD+R with ext4, which a server serves on ./mnt.
served_disc() {
	drive_with dvd+r --size 64M
	optiblk format "$drive" --mkfs ext4 --label photos >/dev/null
	mount_disc -o userspace
}

test_file_systems_on_log() { again stack file_systems_on_dvd; }

test_file_systems_on_mdt() { again stack file_systems_on_dvd_plus_rw; }

test_ext4_on_slip() { again slip ext4_works_where_overwrites_are_relocated; }

test_power_cuts_on_log() { again faults a_power_cut_loses_no_synced_file; }

test_power_cuts_on_mdt() { again mdt ext4_keeps_what_was_synced_through_power_cuts; }

test_power_cuts_on_slip() { again slip a_power_cut_burns_nothing_twice; }

test_resets_and_underruns() { again faults a_reset_or_an_underrun_loses_nothing; }

test_an_error_that_goes_to_another_program() { again damage mdt_without_verification_reads_back_after_an_error_has_gone_to_another_program; }

test_a_disc_that_fills_leaves_no_restriction_on_the_device() {
	again full a_move_to_a_disc_that_fills_loses_no_file_and_the_full_disc_mounts_read_only
	! mountpoint -q mnt || umount mnt
	equal "$(cat /sys/block/nbd0/{ro,bdi/strict_limit,bdi/max_ratio} | xargs)" '0 0 100'
}

test_the_readme() { again examples readme; }

test_the_cache() { again examples cache; }

test_the_module_and_a_server_continue_each_others_discs() {
	local media turn
	mkdir home
	for media in bd-r dvd+rw worm; do
		next_disc "$media" --size 128M --defect-rate 0.003
		optiblk format "$drive" --mkfs ext4 >/dev/null
		rm -f home/*
		for turn in userspace:nbd defaults:optiblk rw,userspace:nbd; do
			mount_disc -o ${turn%:*} 2>said
			[[ ! -s said && $dev == /dev/${turn#*:}* ]]
			diff -r -x lost+found home mnt
			noise 300K "home/$turn"
			cp "home/$turn" mnt
			umount mnt
		done
	done
	nothing_attached
}

test_an_eject_leaves_the_device_for_the_next_disc_and_a_swap_reaches_no_old_user() {
	drive_with dvd+r --size 64M
	optiblk format "$drive" --label first >/dev/null
	dev=$(optiblk attach "$drive" --userspace)
	noise 1M data
	store data
	optiblk eject "$dev"
	is state empty
	equal "$(blockdev --getsize64 "$dev")" 0
	optiblk null load "$drive" disc.img
	eventually 30 is label first
	stored data

	noise 4M pressed
	exec 3<"$dev"
	optiblk null load "$drive" pressed
	eventually 30 is reason_code swapped
	equal "$(dd bs=1M count=1 iflag=direct status=none <&3 | wc -c)" 0
	exec 3<&-
	eventually 30 is layout plain
	stored pressed
	optiblk detach "$dev"
}

test_a_killed_server_fails_requests_at_once_and_loses_nothing_flushed() {
	served_disc
	noise 2M data
	cp data mnt
	sync -f mnt
	kill -KILL "$(server)"
	refused 'Input/output error|Read-only' timeout 60 dd if=data of=mnt/late conv=fsync
	is reason_code server-ended
	refused 'is detached, but the process that served the device has ended' umount mnt
	nothing_attached
	mount_disc -o userspace
	cmp data mnt/data
}

test_a_server_cannot_wait_for_reclaim_and_outlives_its_mount() {
	local process flags finisher
	served_disc
	process=$(server)
	# PF_MEMALLOC_NOIO and PF_LOCAL_THROTTLE, in every thread.
	for flags in $(cut -d ' ' -f 9 "/proc/$process/task/"*/stat 2>/dev/null | xargs); do
		holds "($flags & 0x180000) == 0x180000"
	done
	holds "$(awk '/^VmLck/ { print $2 }' "/proc/$process/status") > 32768"
	equal "$(head -c 1 "/proc/$process/cmdline") $(<"/proc/$process/oom_score_adj")" '@ -1000'

	echo before >mnt/file
	kill "$process"
	finisher=$(eventually 60 pgrep -f -P "$process" '^/bin/sh -c ".TOOL')
	eventually 120 is_gone "$finisher"
	echo after >>mnt/file
	umount mnt
	is_gone "$process"
	mount_disc
	equal "$(xargs <mnt/file)" 'before after'
}

# At the end of a shutdown, init sends SIGTERM to all processes but the server, and waits for them.
test_the_last_signal_of_a_shutdown_flushes_and_closes_a_device_that_is_left() {
	local process hook
	drive_with dvd+r --size 64M
	optiblk format "$drive" >/dev/null
	dev=$(optiblk attach "$drive" --userspace)
	process=$(server)
	hook=$(pgrep -P "$process")
	noise 1M data
	store data
	kill "$hook"
	eventually 60 is_gone "$hook"
	is_gone "$process"
	dev=$(optiblk attach "$drive")
	is notice null
	stored data
}

test_a_mark_is_clean_and_a_killed_tool_leaves_nothing_frozen() {
	local marker past
	served_disc
	echo first >mnt/file
	optiblk mark "$drive" clean 2>said
	[[ ! -s said ]]
	optiblk history "$dev" | grep clean

	# The slow drive keeps the freeze going until the tool has been killed.
	echo 20 | tee /sys/kernel/config/optinull/*/timing
	noise 4M mnt/large
	optiblk mark "$dev" killed &
	marker=$!
	eventually 60 pgrep -x fsfreeze
	kill -KILL $marker
	echo off | tee /sys/kernel/config/optinull/*/timing
	eventually 120 eval '! pgrep -f "fsfreeze --[f]reeze"'
	refused 'Invalid argument' fsfreeze --unfreeze mnt
	umount mnt

	past=$(optiblk attach "$drive" --at clean --userspace)
	equal "$(dumpe2fs -h "$past" | grep -c needs_recovery) $(debugfs -R 'cat file' "$past")" '0 first'
	refused 'in use' optiblk attach "$drive"
}

test_a_volume_has_a_link_by_its_id_and_a_point_has_no_link() {
	local option past
	with_rules
	served_disc
	umount mnt
	for option in --verify=on --userspace; do
		dev=$(optiblk attach "$drive" $option)
		udevadm settle
		equal "$(realpath "/dev/disk/by-id/optiblk-$(field id)") $(realpath /dev/disk/by-label/photos)" "$dev $dev"
		optiblk detach "$dev"
	done
	past=$(optiblk attach "$drive" --at 1 --userspace)
	udevadm settle
	equal "$(udevadm info --query symlink "$past")" ''
}
