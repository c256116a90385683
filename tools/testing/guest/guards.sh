# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# What the driver keeps from those without the right to it, and from discs and caches.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

HERE=${BASH_SOURCE%/*}

no_admin() { setpriv --bounding-set -sys_admin "$@"; }

test_every_attribute_of_both_modules_needs_cap_sys_admin() {
	local folder attributes
	volume_on dvd+r --size 64M
	for folder in /sys/kernel/config/opti{blk,null}/*/; do
		refused 'not permitted' no_admin mkdir "${folder%/*/}/new"
		mapfile -t attributes < <(find "$folder" -type f -perm -u=w)
		holds "${#attributes[@]} >= 6"
		no_admin tee "${attributes[@]}" <<<1 2>errors && fail "all were written"
		# Those that only show something cannot be opened for writing.
		equal "$(grep -cE 'not permitted|(device|status|room|error|address|stats): Permission denied' errors)" "${#attributes[@]}"
	done
	is state writable
}

test_no_ioctl_lets_a_reader_write_or_lose_what_was_written() {
	local before option
	volume_on dvd+r --size 64M
	for option in --verify=on --volatile; do
		reattach $option
		noise 1M data
		store data conv=fsync
		udevadm settle
		before=$(drive_stat sectors_written)
		python3 "$HERE/ioctls.py" "$dev" >accepted
		grep -x 5326 accepted
		equal "$(drive_stat sectors_written)" "$before"
		stored data
	done
	udevadm settle
	no_admin eject --cdrom "$dev"
	is state empty
}

# Free memory is full of a word, and so were the buffers of the volume before.
test_padding_has_nothing_from_memory() {
	local media
	python3 -c 'open("secret", "wb").write(b"SECRET.." * (1 << 20))'
	noise 2k data
	for media in dvd+r cd-r dvd+rw bd-r-rrm; do
		next_disc $media --size 128M
		optiblk format "$drive" >/dev/null
		dev=$(optiblk attach "$drive" --volatile)
		store secret
		optiblk detach "$dev"
		cat secret{,,,,,,,} >copies
		rm copies
		dev=$(optiblk attach "$drive")
		store data seek=1
		optiblk detach "$dev"
		optiblk null eject "$drive"
		equal "$(grep -caF SECRET.. disc.img)" 0
	done
}

# The new disc differs only where the cache does not sample it.
test_a_new_cache_serves_nothing_that_its_partition_held() {
	new_cache
	player
	dev=$(optiblk attach "$drive" --cache /dev/vda --bypass never)
	stored data
	equal "$(fetched data)" 0
	optiblk detach "$dev"
	optiblk cache init /dev/vda --size 64M --force
	dd if=/dev/urandom of=data bs=2k seek=1001 count=1 conv=notrunc status=none
	optiblk null load "$drive" data
	dev=$(optiblk attach "$drive" --cache /dev/vda --bypass never)
	stored data
	equal "$(fields ram_hits partition_hits)" "0 0"
}

test_a_module_whose_folder_is_taken_fails_to_load() {
	python3 - <<-END
		module = open("/src/build/modules/optinull.ko", "rb").read()
		for name in b"name=%s", b"%s" + bytes(48):
		    module = module.replace(name % b"optinull", name % b"optitwin")
		open("twin.ko", "wb").write(module)
	END
	refused 'resource busy' insmod twin.ko
	drive_with dvd+r --size 64M
}

# each_allocation_fails COMMAND UNDO: the shell runs COMMAND with its first allocation failing, then its
# second, and so on, until it needs no more. UNDO follows each success.
each_allocation_fails() {
	local nth left=0 refusals=0
	echo '<4>allocations fail on purpose' >/dev/kmsg
	for ((nth = 1; left == 0; nth++)); do
		echo $nth >/proc/self/fail-nth
		status=0
		eval "$1" 2>/dev/null || status=$?
		read -r left </proc/self/fail-nth || left=0
		echo 0 >/proc/self/fail-nth
		if ((status == 0)); then
			eval "$2"
		else
			refusals=$((refusals + 1))
		fi
	done
	echo '<4>allocations succeed again' >/dev/kmsg
	echo "$refusals of $nth failed"
	holds "$refusals > 10 && $status == 0"
}

# fail_near MODULE CALLS: only allocations within so many calls of its code can fail, and none of kmemleak's.
fail_near() {
	local faults start size kmemleak
	read -r start size < <(awk -v name="$1" '$1 == name { print $6, $2 }' /proc/modules)
	mapfile -t kmemleak < <(grep -A 1 ' __alloc_object$' /proc/kallsyms | cut -d ' ' -f 1)
	for faults in /sys/kernel/debug/fail{slab,_page_alloc}; do
		echo 0 | tee "$faults"/{verbose,ignore-gfp-wait}
		echo "$2" >"$faults/stacktrace-depth"
		echo "$start" >"$faults/require-start"
		printf '%#x\n' $((start + size)) >"$faults/require-end"
		echo "0x${kmemleak[0]}" >"$faults/reject-start"
		echo "0x${kmemleak[1]}" >"$faults/reject-end"
	done
}

test_each_allocation_of_an_attach_can_fail() {
	local folder=/sys/kernel/config/optiblk/short
	[[ -d /sys/kernel/debug/failslab ]] || skip "only the debug kernel can fail allocations"
	fail_near optiblk 14
	new_cache 8M
	volume_on dvd+r --size 64M
	noise 64k data
	store data
	optiblk detach "$dev"
	without_udev
	mkdir $folder
	echo "$drive" >$folder/target
	echo /dev/vda >$folder/cache
	echo 1024 >$folder/buffer_kib
	exec 3>$folder/attached
	each_allocation_fails 'echo 1 >&3' 'echo 0 >&3'
	echo 1 >&3
	stored data
}
