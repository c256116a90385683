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
