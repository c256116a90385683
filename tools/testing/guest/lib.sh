# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# What guest tests share. A test is a function named test_*; tools/testing/guest/run starts each in
# a subshell with `set -e`, in an empty folder, and afterwards removes its mounts and devices.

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
	local deadline=$((SECONDS + $1))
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

# drive_stat FIELD: prints one of the counters of $drive.
drive_stat() { optiblk null stats "$drive" --json | jq -r ".$1"; }
