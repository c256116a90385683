# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The scripts in samples/.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

test_power_cut() {
	mkdir tree
	head -c 6000000 /dev/urandom | split -b 100000 - tree/
	/src/samples/power-cut tree >said
	grep -x 'All 58 synced files are intact.' said
	equal "$(optiblk status --json)" "[]"
}

test_qualify_drive_reports_on_a_drive_and_spares_a_used_disc() {
	drive_with cd-r --size 128M
	refused 'nothing was written' /src/samples/qualify-drive "$drive" report <<<no
	equal "$(drive_stat sectors_written)" 0
	/src/samples/qualify-drive --yes "$drive" report
	grep 'Null drive' report
	grep 'seal: ok' report
	equal "$(tail -n 1 report)" 'result: passed'
	refused 'needs a blank disc' /src/samples/qualify-drive --yes "$drive" report

	next_disc dvd-r --size 128M
	optiblk null fault "$drive" management-full
	refused 'management area is full' /src/samples/qualify-drive --yes "$drive" report
	equal "$(tail -n 1 report)" 'result: FAILED'
}
