# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# A drive that is busy for minutes holds up no other command, and every wait for it can be killed.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

set_timing() { echo "$1" | tee /sys/kernel/config/optinull/*/timing >/dev/null; }

# Leaves ./data in the buffer of $dev, on a CD-R that needs over ten minutes for it. The process $holder
# keeps the device open, so that no close starts the commit.
buffer_for_a_slow_drive() {
	drive_with cd-r --size 64M
	optiblk format "$drive" >/dev/null
	dev=$(optiblk attach "$drive" --speed 1)
	noise 20M data
	settle
	sleep infinity 3<"$dev" &
	holder=$!
	eventually 10 test -e "/proc/$holder/fd/3"
	set_timing 5
	trap 'set_timing off' EXIT
	store data
}

# waits_in_kernel PID: the process sleeps in a call that only a fatal signal can end.
waits_in_kernel() { [[ $(cat "/proc/$1/task/"*/stat) == *') D '* ]]; }

# kill_waiting PID: the process waits for the drive, and ends when it is killed.
kill_waiting() {
	local status=0
	eventually 60 waits_in_kernel "$1"
	kill -KILL "$1"
	wait "$1" || status=$?
	equal $status 137
}

still_committing() { is buffered_bytes $((20 << 20)); }

test_a_long_mark_holds_up_no_other_command_and_survives_a_kill() {
	local marker other
	truncate -s 16M image
	optiblk format image >/dev/null
	buffer_for_a_slow_drive
	optiblk mark "$dev" slow &
	marker=$!
	eventually 60 waits_in_kernel $marker

	is state writable
	equal "$(member layout optiblk status image --json)" log
	other=$(optiblk attach image)
	optiblk detach "$other"
	kill_waiting $marker
	still_committing

	set_timing off
	eventually 120 eval "optiblk history $dev | grep -q slow"
	kill "$holder"
	stored data
}

test_the_waits_for_a_long_commit_can_be_killed_and_none_counts_as_hung() {
	local folder waiter
	buffer_for_a_slow_drive
	folder=$(echo /sys/kernel/config/optiblk/*/)

	# The last close waits for the commit, unless its process is killed.
	kill -KILL "$holder"
	wait "$holder" || true
	(: <"$dev") &
	kill_waiting $!
	echo 1 >"$folder/eject" &
	kill_waiting $!
	echo 0 >"$folder/attached" &
	waiter=$!

	echo 3 >/proc/sys/kernel/hung_task_timeout_secs
	trap 'set_timing off; echo 120 >/proc/sys/kernel/hung_task_timeout_secs' EXIT
	sleep 7
	! logged 'blocked for more than' || fail 'a task was reported as hung'
	echo 120 >/proc/sys/kernel/hung_task_timeout_secs
	is state writable
	kill_waiting $waiter
	still_committing

	set_timing off
	reattach
	stored data
}
