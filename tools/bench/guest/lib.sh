# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# What guest benchmarks share. A benchmark is a function named bench_*, which prints rows of the table.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/../../testing/guest/lib.sh"

ROUNDS=5

# wanted NAME: ends the benchmark, unless the start of its rows' names has the text that was asked for.
wanted() { [[ $1 == *"$WANTED"* ]] || exit 0; }

# row NAME EXPRESSION UNIT [most|least|under TARGET]
row() {
	awk -v name="$1" -v unit="$3" -v bound="${4-}" -v target="${5-}" "BEGIN { figure = $2 }"'
	BEGIN {
		met = bound == "most" ? figure <= target : bound == "least" ? figure >= target : figure < target
		verdict = bound ? (bound == "under" ? "" : "at ") bound " " target (met ? "" : ", missed") : ""
		printf "| %s | " (figure == int(figure) ? "%d" : figure < 1 ? "%.3f" : "%.2f") " %s | %s |\n", name, figure, unit, verdict
	}'
}

# ratio NAME OURS THEIRS UNIT [most|least|under TARGET]
ratio() { row "$1" "$2 / $3" "$(printf '(%.1f / %.1f %s)' "$2" "$3" "$4")" "${@:5}"; }

# seconds COMMAND...: prints how long it takes.
seconds() {
	local start=$EPOCHREALTIME
	"$@" >&2
	calc "$EPOCHREALTIME - $start"
}

# cost_of COMMAND...: prints the seconds and the KiB of memory that it takes.
cost_of() {
	python3 -c '
import resource, subprocess, sys, time
start = time.monotonic()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(time.monotonic() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)' "$@"
}

# drive_seconds COMMAND...: prints the modelled time that it costs $drive.
drive_seconds() {
	local before
	before=$(drive_stat drive_seconds)
	"$@" >&2
	calc "$(drive_stat drive_seconds) - $before"
}

calc() { awk "BEGIN { printf \"%.6f\\n\", $1 }"; }

# job FIELD DEVICE OPTION...: runs fio with direct I/O at depth 1, and prints a figure of its report:
# rate in MB/s, or the mean or p99 time of a request in microseconds.
job() {
	fio --name=job --filename="$2" --direct=1 --randrepeat=0 --output-format=json "${@:3}" |
		jq -r --arg field "$1" '.jobs[0] | if .error != 0 then error("fio failed") else . end
			| (if .write.total_ios > 0 then .write else .read end)
			| {rate: (.bw_bytes / 1e6), mean: (1e6 / .iops), p99: ((.clat_ns.percentile["99.000000"] // 0) / 1e3)}[$field]'
}

# medians COMMAND...: runs the commands by turns, and prints the median of each one's figures.
medians() {
	local round index
	rm -f figures.*
	for ((round = 0; round < ROUNDS; round++)); do
		for ((index = 1; index <= $#; index++)); do
			eval "${!index}" >>"figures.$index"
		done
	done
	for ((index = 1; index <= $#; index++)); do
		sort -g "figures.$index" | sed -n "$((ROUNDS / 2 + 1))p"
	done | xargs
}

# filler SIZE FILE: random bytes, made quickly.
filler() { fio --name=fill --filename="$2" --size="$1" --rw=write --bs=1M --refill_buffers --output=/dev/null; }

# partitions SIZE...: makes /dev/vda1 and so on, empty.
partitions() {
	blkdiscard --quiet --force /dev/vda 2>/dev/null
	printf ',%s\n' "$@" | sfdisk --quiet --label gpt /dev/vda 2>/dev/null
}

drop_pages() { sync && echo 1 >/proc/sys/vm/drop_caches; }
