# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# What guest tests share. A test is a function named test_*; tools/testing/guest/run starts each in
# a subshell with `set -e`, in an empty folder, and afterwards removes its mounts and devices.
# shellcheck source=tools/testing/guest/machine
. "${BASH_SOURCE%/*}/machine"

fail() {
	echo "$*" >&2
	exit 1
}

skip() {
	echo "$*"
	exit 77
}

# equal GOT WANTED
equal() { [[ $1 == "$2" ]] || fail "got '$1', wanted '$2'"; }

# holds EXPRESSION: the arithmetic expression is true.
holds() { (($1)) || fail "not true: $1"; }

# refused PATTERN COMMAND...: the command fails, and its standard error matches the pattern.
refused() {
	local pattern=$1 errors
	shift
	if errors=$("$@" 2>&1 >/dev/null); then
		fail "succeeded: $*"
	fi
	grep -qiE -- "$pattern" <<<"$errors" || fail "'$*' said '$errors', wanted /$pattern/"
}

# eventually SECONDS COMMAND...: the command succeeds before the time is up.
eventually() {
	local deadline=$((SECONDS + $1 * ${OPTIBLK_SLOWNESS-1}))
	shift
	until "$@"; do
		((SECONDS < deadline)) || fail "never succeeded: $*"
		sleep 0.2
	done
}

# drive_with MEDIA [OPTION]...: loads a new blank disc, disc.img, into a new drive, $drive.
drive_with() {
	optiblk null blank disc.img --media "$@"
	drive=$(optiblk null add)
	optiblk null load "$drive" disc.img
}

# next_disc MEDIA [OPTION]...: like drive_with, in the same drive if there is one.
next_disc() {
	[[ -v drive ]] || drive=$(optiblk null add)
	rm -f disc.img
	optiblk null blank disc.img --media "$@"
	optiblk null load "$drive" disc.img
}

# member FILTER COMMAND...: prints a member of the JSON object that the command prints. The shell picks
# out a plain value itself, since jq takes long to start under emulation.
member() {
	local json pattern=$'\n  "'$1$'": ("([^"\\]*)"|([0-9]+|true|false|null)),?\n'
	json=$("${@:2}") || return
	if [[ $1 != *[^a-z_]* && $json =~ $pattern ]]; then
		echo "${BASH_REMATCH[2]}${BASH_REMATCH[3]}"
	else
		jq -r ".$1" <<<"$json"
	fi
}

# drive_stat FIELD: prints one of the counters of $drive.
drive_stat() { member "$1" optiblk null stats "$drive" --json; }

# scsi_debug OPTION...: loads that module, and prints the name of its block device.
scsi_debug() {
	local path
	modprobe scsi_debug delay=0 "$@"
	path=$(eventually 20 compgen -G '/sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/target*/*/block/*')
	echo "${path##*/}"
}

# volume_on MEDIA [OPTION]...: a formatted disc in $drive, attached as $dev.
volume_on() {
	drive_with "$@"
	optiblk format "$drive" >/dev/null
	dev=$(optiblk attach "$drive")
}

# Empties the scratch disk, /dev/vda.
blank_disk() {
	[[ -b /dev/vda ]] || skip "the guest has no scratch disk"
	blkdiscard --quiet --force --zeroout /dev/vda 2>/dev/null
}

# Prints the status of $dev as JSON, once the driver has read any disc that has just been put in.
settled_status() {
	local json
	while json=$(optiblk status "$dev" --json) || return; [[ $json == *'"reason_code": "opening"'* ]]; do
		sleep 0.2
	done
	echo "$json"
}

# field NAME: prints a field of the status of $dev.
field() { member "$1" settled_status; }

# Prints the first disc sector that the log on $dev has not used.
log_end() { echo $(($(field used_bytes) / 2048)); }

# reattach [OPTION]...: detaches $dev, takes its disc out and puts it back, and attaches it again.
# shellcheck disable=SC2120
reattach() {
	optiblk detach "$dev"
	optiblk null load "$drive" disc.img
	dev=$(optiblk attach "$drive" "$@")
}

# Detaches $dev after its drive has failed. The detach fails if that has cost a write.
detach_after_fault() { optiblk detach "$dev" || [[ ! -e $dev || $dev == /dev/nbd* && ! -e /sys/block/${dev##*/}/backend ]]; }

# Like reattach, after a power cut that has been arranged.
reattach_after_cut() {
	detach_after_fault
	optiblk null load "$drive" disc.img
	dev=$(optiblk attach "$drive")
}

# Like reattach, after a power cut.
crash() {
	optiblk null fault "$drive" power-cut
	reattach_after_cut
}

# noise SIZE FILE
noise() { head -c "$1" /dev/urandom >"$2"; }

# store FILE [OPERAND]...: writes the file to $dev, past the page cache. After a last block that
# is short, dd also flushes.
store() { dd if="$1" of="$dev" bs=1M oflag=direct status=none "${@:2}"; }

# stored FILE [OFFSET]: $dev has the file's bytes at that offset.
stored() {
	local size
	size=$(stat -c %s "$1")
	dd if="$dev" bs=1M iflag=direct,skip_bytes,count_bytes skip="${2-0}" count=$(((size + 2047) & ~2047)) status=none | cmp -n "$size" - "$1"
}

# logged PATTERN: the kernel has logged it during this test.
logged() { dmesg | tac | sed '/\] test [a-z]*::/,$d' | grep -E -- "$1" >/dev/null; }

no_loops() { [[ -z $(losetup) ]]; }

# player [OPTION]...: ./data as a pressed disc of 4 MiB in $drive.
# shellcheck disable=SC2120
player() {
	head -c 4M /dev/urandom >data
	drive=$(optiblk null add "$@")
	optiblk null load "$drive" data
}

# contents [OPTION]... DEVICE: prints the name and checksum of every file on a disc.
contents() {
	mkdir -p mnt
	mount -r "$@" mnt || return
	(cd mnt && find . -type f -exec cksum {} + | sort && find . | sort)
	umount mnt
}

# fields NAME...: prints fields of the status of $dev on one line.
fields() { settled_status | jq -r "[$(printf '.%s,' "$@") empty] | map(tostring) | join(\" \")"; }

# is NAME VALUE: a field of the status of $dev has that value.
is() { [[ $(field "$1") == "$2" ]]; }

# new_cache [SIZE]: an empty cache on /dev/vda.
# shellcheck disable=SC2120
new_cache() {
	blank_disk
	optiblk cache init /dev/vda --size "${1-64M}" >/dev/null
}

# fetched FILE [OFFSET]: like stored, and prints how many requests needed the drive.
fetched() {
	local before
	before=$(field misses)
	stored "$@"
	echo $(($(field misses) - before))
}

# property DEVICE NAME: prints what udev knows.
property() { udevadm settle && udevadm info --query=property --property="$2" --value "$1"; }

# with_rules [RULE]: gives udev that rule and ours, until the test ends.
# shellcheck disable=SC2120
with_rules() {
	sed 's|@BINDIR@|/src/build/cargo/debug|' - /src/tools/packaging/optiblk.rules <<<"${1-}" >/run/udev/rules.d/61-optiblk.rules
	udevadm control --reload
}

# Until the test ends. udev takes minutes to work off the events of hundreds of attaches.
without_udev() {
	settle
	stop_udev
	trap '/usr/lib/systemd/systemd-udevd --daemon --resolve-names=never' EXIT
}

# mounted_disc MEDIA SIZE FILE_SYSTEM [OPTION]...: a new disc in $drive, which is mounted on ./mnt as $dev.
mounted_disc() {
	next_disc "$1" --size "$2"
	optiblk format "$drive" --mkfs "${@:3}" >/dev/null
	mount_disc
}

# mount_disc [OPTION]...: mounts the disc in $drive on ./mnt as $dev.
# shellcheck disable=SC2120
mount_disc() {
	mkdir -p mnt
	mount -t optiblk "$@" "$drive" mnt
	dev=$(findmnt -no SOURCE mnt)
}

nothing_attached() { equal "$(optiblk status --json)" '[]'; }
