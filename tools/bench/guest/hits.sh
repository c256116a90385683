# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2317 # functions are called by those that time them
# Hits, where the processor is the limit.
# shellcheck source=tools/bench/guest/peers.sh
. "${BASH_SOURCE%/*}/peers.sh"

HOT=256M

# reads FIELD DEVICE SIZE [OPTION]...: random reads of the hot part, each place at most once.
reads() { job "$1" "$2" --rw=randread --size=$HOT --bs="$3" --runtime=1 "${@:4}"; }

scan() { dd if="$1" of=/dev/null bs=1M count=$HOT iflag=direct,count_bytes status=none; }

# is_warm NAME: a pass over the hot part needs no drive.
is_warm() {
	local drive=${drives[$1]}
	[[ $(drive_seconds scan "${devices[$1]}") == 0.000000 ]]
}

# only FIELD COMMAND...: every read of $dev in the command is of this kind.
only() {
	local others before
	others=$(printf '%s\n' ram_hits partition_hits misses | grep -vx "$1")
	# shellcheck disable=SC2086 # one word for each field
	before=$(fields $others)
	"${@:2}"
	# shellcheck disable=SC2086
	equal "$(fields $others)" "$before"
}

# A log volume in a drive of its own, with the same data and the same cache.
start_log() {
	drive_with dvd+r
	drives[log]=$drive
	optiblk format "$drive" >/dev/null
	dev=$(optiblk attach "$drive" --verify off --cache /dev/vda1)
	devices[log]=$dev
	store data
}

bench_ram_hits() {
	local name='Hits in RAM' contender size target plain log bcache dm
	wanted "$name"
	filler $HOT data
	contenders data
	start_log
	for contender in "${CONTENDERS[@]}" log; do
		eventually 300 is_warm "$contender"
	done
	sync
	ours() { dev=${devices[$1]} only ram_hits reads rate "${devices[$1]}" "$2" --time_based; }
	peer() { reads rate "${devices[$1]}" "$2" --time_based; }
	for size in 4:1.3 512:1.0; do
		target=${size#*:} size=${size%:*}
		read -r plain log bcache dm < <(medians {ours\ {optiblk,log},peer\ {bcache,dm-cache}}" ${size}k")
		contender=bcache
		[[ $(calc "$dm > $bcache") == 0* ]] || contender=dm-cache bcache=$dm
		ratio "$name, $size KiB, plain: against the faster peer, $contender, on its disk" "$plain" "$bcache" MB/s least "$target"
		ratio "$name, $size KiB, log: against the same" "$log" "$bcache" MB/s least "$target"
	done
}

# start_plain SIZE: a pressed disc whose hot part is in the cache.
start_plain() {
	filler $HOT data
	truncate -s "$1" data
	partitions 2G
	optiblk cache init /dev/vda1 >/dev/null
	drive=$(optiblk null add)
	optiblk null load "$drive" data
	dev=$(optiblk attach "$drive" --cache /dev/vda1)
	drives[optiblk]=$drive devices[optiblk]=$dev
	eventually 300 is_warm optiblk
	sleep 3
}

from_partition() { drop_pages && only partition_hits reads "$1" "$dev" "$2"; }

# The peers keep nothing in RAM, so these are the hits that compare with theirs.
bench_partition_hits() {
	local name='Hits on the partition, page cache dropped' contender size ours raw bcache dm
	wanted "$name"
	filler $HOT data
	contenders data
	for contender in "${CONTENDERS[@]}"; do
		eventually 300 is_warm "$contender"
	done
	sleep 3
	dev=${devices[optiblk]}
	for size in 4 512; do
		read -r ours raw bcache dm < <(medians "from_partition rate ${size}k" "reads rate /dev/vda1 ${size}k --offset=1M" \
			"reads rate "{"${devices[bcache]}","${devices[dm-cache]}"}" ${size}k")
		contender=bcache
		[[ $(calc "$dm > $bcache") == 0* ]] || contender=dm-cache bcache=$dm
		ratio "$name, $size KiB: against the raw device" "$ours" "$raw" MB/s least 0.7
		ratio "$name, $size KiB: against the faster peer, $contender" "$ours" "$bcache" MB/s
	done
}

bench_two_tasks() {
	local name='Hits in RAM from two tasks' size one two
	wanted "$name"
	start_plain $HOT
	tasks() { reads rate "$dev" "$2" --time_based --numjobs="$1" --group_reporting --cpus_allowed=0,1 --cpus_allowed_policy=split; }
	for size in 4 512; do
		read -r two one < <(medians "tasks 2 ${size}k" "tasks 1 ${size}k")
		ratio "$name, $size KiB: against one task" "$two" "$one" MB/s least 1.6
	done
}

bench_latency() {
	local name='99th percentile of a 4 KiB hit while the drive seeks' idle busy
	wanted "$name"
	start_plain 4G
	set_timing optiblk real
	while_seeking() {
		local seeks
		seeks=$(drive_stat seeks)
		fio --name=seek --filename="$dev" --direct=1 --rw=randread --randrepeat=0 --bs=4k --offset=1G --ioengine=libaio \
			--iodepth=4 --time_based --runtime=60 --output=/dev/null &
		eventually 30 has_seeks $((seeks + 2))
		"$@"
		kill $!
		wait $! || true
	}
	has_seeks() { (($(drive_stat seeks) >= $1)); }
	from_ram() { scan "$dev" && reads p99 "$dev" 4k --time_based; }
	from_disk() { drop_pages && reads p99 "$dev" 4k; }
	read -r busy idle < <(medians 'while_seeking from_ram 2>/dev/null' from_ram)
	ratio "$name, in RAM: against an idle drive" "$busy" "$idle" µs most 2
	read -r busy idle < <(medians 'while_seeking from_disk 2>/dev/null' from_disk)
	ratio "$name, on the partition: against an idle drive" "$busy" "$idle" µs most 2
}
