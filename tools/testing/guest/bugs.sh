# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# A broken invariant turns the volume read-only before anything is burned.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

test_a_broken_invariant_makes_the_volume_read_only_and_names_its_place() {
	local media option written
	rmmod optiblk
	insmod /src/build/modules/optiblk.ko inject_bug=1
	trap 'clean_up; rmmod optiblk' EXIT
	noise 64K data
	# Certification would meet the failure before the write does.
	for media in dvd+r dvd+rw:--certify=off worm; do
		IFS=: read -r media option <<<"$media"
		next_disc "$media" --size 64M
		optiblk format "$drive" ${option:+"$option"} >/dev/null
		written=$(drive_stat sectors_written)
		dev=$(optiblk attach "$drive")
		refused 'Input/output error' store data conv=fsync seek=1
		equal "$(fields state reason_code)" 'read-only bug'
		field reason | grep 'an internal check has failed at rust/core/layout/common/io.rs:[0-9]'
		stored data $((1 << 20))
		refused 'is detached, but .*internal check' optiblk detach "$dev"
		equal "$(drive_stat sectors_written)" "$written"
	done
	logged 'no more writes: an internal check has failed'
}
