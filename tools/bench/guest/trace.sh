# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# A trace of real reads, against the peers.
# shellcheck source=tools/bench/guest/peers.sh
. "${BASH_SOURCE%/*}/peers.sh"

# The drives run 20 times as fast as real ones, which leaves a seek far longer than a command.
bench_trace() {
	local name='First 50,000 reads of ARC P3' trace=${OPTIBLK_CORPUS-}/traces/arc-P3.lis.zst contender pass read seeks
	local -A times
	wanted "$name"
	[[ -f $trace ]] || { echo "$name: left out, since OPTIBLK_CORPUS has no traces/arc-P3.lis.zst" >&2 && exit; }
	filler 1M data
	contenders data
	# Blocks of 512 bytes are rounded out to sectors, and reads beyond the smallest device left out.
	zstd -dc "$trace" | awk -v size="$(blockdev --getsize64 "${devices[bcache]}")" '{
		start = int($1 / 4) * 2048
		end = int(($1 + $2 + 3) / 4) * 2048
		if (end <= size - 2 ^ 20 && ++count <= 50000) printf "read %.0f %d\n", start, end - start
	}' >reads
	for contender in "${CONTENDERS[@]}"; do
		drive=${drives[$contender]}
		{ echo 'fio version 2 iolog' && printf '%s\n' add open | cat - reads | sed "s|^|${devices[$contender]} |"; } >replay
		set_timing "$contender" 0.05
		for pass in cold warm; do
			read=$(drive_stat sectors_read) seeks=$(drive_stat seeks)
			times[$contender $pass]=$(drive_seconds fio --name=trace --direct=1 --read_iolog=replay --output=/dev/null)
			echo "$name, $pass: $contender reads $((($(drive_stat sectors_read) - read) / 512)) MiB with $(($(drive_stat seeks) - seeks)) seeks" >&2
		done
	done
	for pass in cold warm; do
		for contender in bcache dm-cache; do
			ratio "$name, $pass: drive time against $contender" "${times[optiblk $pass]}" "${times[$contender $pass]}" s under 1
		done
	done
}
