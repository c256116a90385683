# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# What the headers of a kernel, in the folder $kdir, say about it.
# shellcheck disable=SC2154

die() {
	echo "optiblk: $*" >&2
	exit 1
}

option() { sed -n "s/^CONFIG_$1=\"\?\([^\"]*\).*/\1/p" "$kdir/.config"; }

release() { sed -n 's/^#define UTS_RELEASE "\(.*\)"/\1/p' "$kdir/include/generated/utsrelease.h"; }

series() { release | grep -oE '^[0-9]+\.[0-9]+'; }

has_metadata() { [[ -f $kdir/rust/libkernel.rmeta ]]; }
