# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2317 # functions are called by those that time them
# The log on a virtio disk, where the processor is the limit.
# shellcheck source=tools/bench/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# fresh_log PARTITION [OPTION]...
fresh_log() {
	[[ ! -v dev ]] || optiblk detach "$dev"
	optiblk format "$1" --force >/dev/null
	dev=$(optiblk attach "$1" --verify off "${@:2}")
}

bench_sequential() {
	local name='512 MiB in order on log over virtio-blk' ours raw
	wanted "$name"
	partitions 1G 1G
	stream() { job rate "$1" --rw="$2" --bs=1M --size=512M --end_fsync=1; }
	write_log() { fresh_log /dev/vda1 && stream "$dev" write && optiblk detach "$dev" && unset dev; }
	# The first write to a place has the host find memory for it.
	stream /dev/vda2 write >/dev/null
	write_log >/dev/null
	read -r ours raw < <(medians write_log 'stream /dev/vda2 write')
	ratio "$name, writing, verification off: against the raw device" "$ours" "$raw" MB/s least 0.45
	dev=$(optiblk attach /dev/vda1)
	read -r ours raw < <(medians "stream $dev read" 'stream /dev/vda2 read')
	ratio "$name, reading: against the raw device" "$ours" "$raw" MB/s least 0.4
}

# Prints the KiB that the kernel holds, page cache aside.
kernel_memory() {
	echo 3 >/proc/sys/vm/drop_caches
	awk '/^(SUnreclaim|VmallocUsed):/ { sum += $2 } END { print sum }' /proc/meminfo
}

# Each volume is written once in random order, so each 4 KiB is an extent, and is then cached whole.
bench_scale() {
	local name='1,280 MiB against 128 MiB of disc, cache and 4 KiB extents' mib number=1 before large small
	local -A volumes memory
	wanted "$name"
	partitions 512M 192M 5120M 1920M
	for mib in 128 1280; do
		unset dev
		fresh_log "/dev/vda$number"
		job rate "$dev" --rw=randwrite --bs=4k --size="${mib}M" >/dev/null
		optiblk detach "$dev"
		optiblk cache init "/dev/vda$((number + 1))" >/dev/null
		before=$(kernel_memory)
		volumes[$mib]=$(optiblk attach "/dev/vda$number" --verify off --buffer 8M --cache "/dev/vda$((number + 1))")
		memory[$mib]=$(calc "($(kernel_memory) - $before) / 1024")
		number=$((number + 2))
	done
	for mib in 128 1280; do
		optiblk cache warm "${volumes[$mib]}" >/dev/null
	done
	sync
	requests() { job mean "${volumes[$1]}" --rw="$2" --bs=4k --size="$1M" --io_size=24M --norandommap --end_fsync=1; }
	read -r large small < <(medians 'requests 1280 randread' 'requests 128 randread')
	ratio "$name: time of a random read" "$large" "$small" µs most 1.5
	read -r large small < <(medians 'requests 1280 randwrite' 'requests 128 randwrite')
	ratio "$name: time of a random write" "$large" "$small" µs most 1.5
	ratio "$name: memory" "${memory[1280]}" "${memory[128]}" MiB most 10
}
