# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# 'optiblk serve', with other people's NBD clients.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/../guest/lib.sh"

HERE=${BASH_SOURCE%/*}
URI='nbd+unix:///?socket=socket'

# disc MEDIA [FORMAT OPTION]...: a formatted null disc with defects, disc.img.
disc() {
	rm -f disc.img
	optiblk null blank disc.img --media "$1" --size 128M --defect-rate 0.01 --seed 3
	optiblk format disc.img "${@:2}" >/dev/null 2>&1
}

# serve [OPTION]...: serves disc.img, as the process $server.
# shellcheck disable=SC2120
serve() {
	rm -f address
	optiblk serve disc.img --socket socket "$@" >address 2>>server.log &
	server=$!
	trap 'kill -KILL "$server" 2>/dev/null || true; cat server.log' EXIT
	eventually 60 test -s address
}

stop() { kill "$server" && wait "$server"; }

# In this cache mode, qemu-io never flushes.
io() { qemu-io --format raw --cache unsafe "${@/#/--cmd=}" "$URI"; }

has() { cmp -n "$(stat -c %s "$1")" <(nbdcopy "$URI" -) "$1"; }

test_qemu_and_libnbd_copy_to_and_from_a_dvd_plus_r_with_defects() {
	disc dvd+r
	noise 40M data
	serve
	equal "$(<address) $(stat -c %a socket)" "$URI 600"
	equal "$(nbdinfo --json "$URI" | jq -c '.exports[0] | [.is_read_only, .can_flush, .can_fua, .can_trim, .can_zero, .block_size_minimum, .contexts]')" \
		'[false,true,true,true,true,2048,["base:allocation"]]'
	qemu-img convert -n -f raw -O raw data "$URI"
	qemu-img compare -q data "$URI"
	noise 40M data
	nbdcopy --request-size=$((8 << 20)) --flush data "$URI"
	stop
	[[ ! -e socket ]]
	holds "$(member skip_runs optiblk status disc.img --json) > 0"
	serve --read-only
	has data
	refused 'read-only|permission' io 'write 0 4k'
	stop
	optiblk check disc.img
}

test_every_layout_takes_writes_zeroes_and_trims_and_tells_holes_from_data() {
	local media
	for media in dvd+r dvd+rw 'worm --overwrite relocate'; do
		# shellcheck disable=SC2086 # the medium, and its options
		disc $media
		serve
		io 'write -z 0 16M' 'write -P 7 1M 3M' 'write -f -P 8 8M 64k' 'write -z 2M 512k' 'discard 3M 1M' 'write -P 9 1049000 1000'
		for _ in buffered recorded; do
			io 'read -P 0 0 1M' 'read -P 9 1049000 1000' 'read -P 7 1536k 512k' 'read -P 0 2M 512k' 'read -P 0 3M 1M' 'read -P 8 8M 64k'
			equal "$(nbdinfo --map "$URI" | awk '$3 == 0 && $1 < 2 ^ 24 { printf "%d+%d ", $1 / 1024, $2 / 1024 }')" '1024+1024 2560+512 8192+64 '
			stop
			serve
		done
		stop
	done
}

test_sigterm_flushes_and_a_kill_loses_nothing_flushed() {
	local writer
	disc bd-r
	serve
	# This client stays, and so does the buffered write.
	qemu-io --format raw --cache unsafe --cmd 'write -P 1 0 1M' --cmd 'sleep 60000' "$URI" &
	writer=$!
	eventually 30 io 'read -P 1 0 1M'
	stop
	kill $writer
	equal "$(member notice optiblk status disc.img --json)" null
	serve
	qemu-io --format raw --cmd 'write -P 2 1M 1M' --cmd flush "$URI"
	kill -KILL "$server"
	wait "$server" || true
	serve
	io 'read -P 1 0 1M' 'read -P 2 1M 1M'
}

test_a_malformed_request_ends_its_connection_and_harms_nothing() {
	disc dvd+r
	noise 2M data
	serve
	nbdcopy data "$URI"
	python3 "$HERE/nbd_client.py" socket
	has data
	eventually 30 grep 'wrong magic number' server.log
	stop
}

test_a_full_disc_refuses_writes_with_enospc_and_keeps_what_it_has_taken() {
	disc dvd+r
	noise 80M data
	serve
	nbdcopy --flush data "$URI"
	refused 'No space left' nbdcopy --flush data "$URI"
	has data
	stop
}

test_the_cache_of_a_server_serves_a_disc_that_has_rotted_since() {
	disc dvd+r
	noise 4M data
	truncate -s 32M cache
	optiblk cache init cache >/dev/null
	serve
	nbdcopy data "$URI"
	stop
	serve --cache cache --bypass never
	qemu-img compare -q data "$URI"
	stop
	holds "$(optiblk cache status cache --json | jq '.discs[0].cached_bytes') >= 4 << 20"
	optiblk null damage disc.img --kind unreadable --sectors "$(($(member used_bytes optiblk status disc.img --json) / 2048 - 1200))"
	serve --read-only --cache cache
	has data
	stop
	serve --read-only
	refused 'Input/output error' nbdcopy "$URI" null:
}

test_a_target_or_a_socket_that_is_in_use_is_refused() {
	disc dvd+r
	echo precious >file
	refused 'file exists' optiblk serve disc.img --socket file
	equal "$(<file)" precious
	serve
	refused 'in use' optiblk serve disc.img --socket other
	refused "'optiblk serve' is writing" optiblk check disc.img
	refused 'in use' optiblk format disc.img --force
	cp disc.img copy.img
	refused 'another server listens' optiblk serve copy.img --socket socket
	io 'read 0 4k'
}

test_the_manuals_recipe_gets_one_file_out_of_an_image() {
	mkdir -p tree/2026
	noise 1M tree/2026/beach.jpg
	truncate -s 32M volume
	mkfs.ext4 -q -d tree volume
	disc dvd+r
	serve
	nbdcopy volume "$URI"
	stop
	mv disc.img photos.img
	# shellcheck disable=SC2016 # these backquotes are the manual's
	bash -ex <(sed -n '/^## One file/,$p' "$HERE/../../../Documentation/userspace.md" | sed -n '/^```sh$/,/^```$/{/^```/!p}')
	cmp beach.jpg tree/2026/beach.jpg
}
