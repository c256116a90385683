# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# Paths and helpers that the scripts around the build root share.

TOP=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
ENV_DIR=${OPTIBLK_ENV:-${XDG_CACHE_HOME:-$HOME/.cache}/optiblk}
ROOT=$ENV_DIR/root
# What a guest's kernel must not log.
KERNEL_FAULTS='WARNING:|BUG:|Oops|Call Trace:|blocked for more than|Kernel panic|Killed process'

say() { printf '%s\n' "$*" >&2; }

die() {
	say "${0##*/}: $*"
	exit 1
}

as_root() {
	if ((EUID == 0)); then
		"$@"
	else
		command -v sudo >/dev/null || die "this needs root: install sudo, or run it as root"
		sudo -- "$@"
	fi
}

# debian FOLDER PACKAGE,...: bootstraps trixie from the sources.list on standard input.
debian() {
	as_root unshare --mount mmdebstrap --mode=root --variant=apt --include="$2" \
		--aptopt="$ENV_DIR/apt.conf" --dpkgopt=force-unsafe-io trixie "$1" -
}
