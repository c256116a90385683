# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034 # the benchmarks use the devices
# The three caches, each on a DVD-RAM of its own, with 2 GiB of the same virtio disk.
# shellcheck source=tools/bench/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

CONTENDERS=(optiblk bcache dm-cache)
declare -A drives devices

# rewritable NAME FILE: a DVD-RAM that begins with the file, in a new drive.
rewritable() {
	drive=$(optiblk null add)
	drives[$1]=$drive
	optiblk null blank "$1.img" --media dvd-ram
	optiblk null load "$drive" "$1.img"
	dd if="$2" of="$drive" bs=1M seek="${3-0}" oflag=direct,seek_bytes conv=fsync status=none
}

start_optiblk() {
	rewritable optiblk "$1"
	optiblk cache init /dev/vda1 >/dev/null
	devices[optiblk]=$(optiblk attach "$drive" --cache /dev/vda1)
}

# It caches whatever is read only without its cutoff and its congestion thresholds.
start_bcache() {
	local folder
	rewritable bcache "$1" 32768
	modprobe bcache
	make-bcache --block 2k --data-offset 64 -C /dev/vda2 -B "$drive" >/dev/null
	printf '%s\n' /dev/vda2 >/sys/fs/bcache/register
	printf '%s\n' "$drive" >/sys/fs/bcache/register
	folder=/sys/block/${drive##*/}/bcache
	eventually 30 test -e "$folder/cache"
	echo 0 | tee "$folder/sequential_cutoff" "$folder"/cache/congested_{read,write}_threshold_us >/dev/null
	devices[bcache]=/dev/$(basename "$(readlink "$folder/dev")")
}

start_dm-cache() {
	# Blocks of 512 KiB serve the trace best.
	local block=1024
	rewritable dm-cache "$1"
	modprobe -a dm-cache dm-cache-smq
	dmsetup --noudevsync create peer --table "0 $(($(blockdev --getsz "$drive") / block * block)) cache /dev/vda4 /dev/vda3 $drive \
		$block 2 metadata2 writethrough smq 2 migration_threshold 1048576"
	devices[dm-cache]=/dev/dm-$(dmsetup info -c --noheadings -o minor peer)
}

# contenders FILE: starts all three on discs that begin with the file.
contenders() {
	local name
	partitions 2G 2G 2G 16M
	trap stop_peers EXIT
	for name in "${CONTENDERS[@]}"; do
		"start_$name" "$1"
	done
}

stop_peers() {
	dmsetup --noudevsync remove_all
	echo 1 | tee /sys/block/sr*/bcache/stop /sys/fs/bcache/*/stop >/dev/null
	eventually 30 bcache_is_gone
}

bcache_is_gone() { ! compgen -G '/sys/block/sr*/bcache' && ! compgen -G '/sys/block/vda/*/bcache'; } >/dev/null

# set_timing NAME TIMING
set_timing() {
	local item
	for item in /sys/kernel/config/optinull/*/; do
		[[ ! -d /sys/bus/scsi/devices/$(<"$item/address")/block/${drives[$1]##*/} ]] || echo "$2" >"$item/timing"
	done
}
