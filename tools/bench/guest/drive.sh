# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2317 # functions are called by those that time them
# Against the bare drive, where the drive is the limit.
# shellcheck source=tools/bench/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# timed COMMAND...: prints the seconds that it takes on the clock, and of the drive's modelled time.
timed() {
	local modelled
	modelled=$(drive_seconds eval "seconds ${*@Q} >clock")
	echo "$(<clock) $modelled"
}

# The clock also counts the time in which the drive is left waiting. The direct burn sends commands as
# large as the driver's.
bench_burning() {
	local name='Write 512 MiB to a DVD+R at 8x' verify index
	local -a burn check ours buffer=() measures=('on the clock' 'in drive time')
	wanted "$name"
	filler 512M data
	drive=$(optiblk null add --timing real)
	next_disc dvd+r
	# SET CD SPEED, with 11,080 kB/s for reading and for writing.
	sg_raw "$drive" bb 00 2b 48 2b 48 00 00 00 00 00 00 2>/dev/null
	direct() { sg_dd blk_sgio=1 bs=2048 bpt=128 count=$((512 * 512)) "$@" 2>/dev/null; }
	burn_directly() { direct if=data of="$drive" && sg_sync "$drive"; }
	read -ra burn < <(timed burn_directly)
	read -ra check < <(timed direct if="$drive" of=/dev/null iflag=fua)
	for verify in on off; do
		[[ $verify == on ]] || buffer=(--buffer 64M)
		next_disc dvd+r
		optiblk format "$drive" >/dev/null
		dev=$(optiblk attach "$drive" --speed 8 --verify "$verify" "${buffer[@]}")
		read -ra ours < <(timed store data conv=fsync)
		optiblk detach "$dev"
		for index in 1 0; do
			if [[ $verify == on ]]; then
				ratio "$name, ${measures[index]}: rate against a plain burn, which verifies nothing" "${burn[index]}" "${ours[index]}" s
				ratio "$name, ${measures[index]}: rate against a plain burn and a read-back" \
					"$(calc "${burn[index]} + ${check[index]}")" "${ours[index]}" s least 0.85
			else
				ratio "$name, verification off and a 64M buffer, ${measures[index]}: rate against a plain burn" "${burn[index]}" "${ours[index]}" s least 0.95
			fi
		done
	done
}

# The time includes the unmount and the detach, which write what the flushes have left in the journal.
bench_fsync() {
	local name='Write 1,500 bytes, fsync and rename, ext4 on a DVD+RW' times=200 seeks time
	wanted "$name"
	volume_on dvd+rw
	mkfs.ext4 -q "$dev"
	mkdir mnt
	mount "$dev" mnt
	sync
	save() {
		# shellcheck disable=SC2086 # one word for each time
		python3 - $times <<-'END'
			import os, sys
			for _ in range(int(sys.argv[1])):
			    with open("mnt/new", "wb", buffering=0) as file:
			        file.write(os.urandom(1500))
			        os.fsync(file.fileno())
			    os.rename("mnt/new", "mnt/file")
		END
		umount mnt
		optiblk detach "$dev"
	}
	seeks=$(drive_stat seeks)
	time=$(drive_seconds save)
	row "$name: drive time, mean of $times" "$time / $times" s most 1
	row "$name: seeks" "($(drive_stat seeks) - $seeks) / $times" seeks
}

bench_small_files() {
	local name='Unpack 2,000 small files on UDF, DVD+RW' direct ours
	wanted "$name"
	python3 - <<-'END'
		import io, random, tarfile
		random.seed(1)
		with tarfile.open("files.tar", "w") as archive:
		    for number in range(2000):
		        entry = tarfile.TarInfo(f"folder{number // 50}/file{number}")
		        entry.size = random.randrange(512, 16384)
		        archive.addfile(entry, io.BytesIO(random.randbytes(entry.size)))
	END
	mkdir mnt
	unpack() { mount -t udf -o rw "$1" mnt && tar -C mnt -xf files.tar && umount mnt && "${@:2}"; }

	next_disc dvd+rw
	dvd+rw-format "$drive" </dev/null &>/dev/null
	optiblk null load "$drive" disc.img
	# The last close would stop the format, which this FORMAT UNIT resumes.
	exec 3<"$drive"
	printf '\0\2\0\10\377\377\377\377\230\0\0\1' | sg_raw -s 12 "$drive" 04 11 00 00 00 00 2>/dev/null
	mkudffs --media-type=dvdram "$drive" >/dev/null
	sg_sync "$drive"
	direct=$(drive_seconds unpack "$drive" sg_sync "$drive")
	exec 3<&-

	next_disc dvd+rw
	optiblk format "$drive" --certify off &>/dev/null
	dev=$(optiblk attach "$drive" --verify off)
	mkudffs --media-type=dvdram "$dev" &>/dev/null
	sync "$dev"
	ours=$(drive_seconds unpack "$dev" sync "$dev")
	ratio "$name: drive time of mdt against the bare drive" "$ours" "$direct" s most 1
}

bench_cold_reads() {
	local name='Read 64 MiB of a DVD in order, cold' layout cache bare ours
	wanted "$name"
	filler 64M data
	partitions 1G
	scan() { dd if="$1" of=/dev/null bs=1M count=64 status=none; }
	drive=$(optiblk null add --timing real)
	for layout in plain log; do
		if [[ $layout == plain ]]; then
			cp data disc.img
			truncate -s 4G disc.img
			optiblk null load "$drive" disc.img
			bare=$(seconds scan "$drive")
		else
			next_disc dvd+r
			optiblk format "$drive" >/dev/null
			dev=$(optiblk attach "$drive" --verify off)
			store data
			optiblk detach "$dev"
		fi
		for cache in '' /dev/vda1; do
			optiblk cache init /dev/vda1 --force >/dev/null
			optiblk null load "$drive" disc.img
			dev=$(optiblk attach "$drive" ${cache:+--cache "$cache"})
			ours=$(seconds scan "$dev")
			ratio "$name, $layout${cache:+ with a cache}: rate against the bare drive" "$bare" "$ours" s least 0.95
			optiblk detach "$dev"
		done
	done
}

# The same requests, in the same order, on a disc of each layout.
bench_server() {
	local name='The server against the module' media options
	local -A times
	wanted "$name"
	requests() {
		local job=(fio --name=job --filename="$dev" --direct=1 --size=256M --end_fsync=1 --output=/dev/null)
		"${job[@]}" --rw=write --bs=128k --refill_buffers
		"${job[@]}" --rw=randwrite --bs=4k --io_size=1M --fsync=4 --refill_buffers
		"${job[@]}" --rw=read --bs=128k
		"${job[@]}" --rw=randread --bs=4k --io_size=2M
		optiblk detach "$dev"
	}
	for media in dvd+r 'dvd+rw --certify off' 'worm --overwrite relocate'; do
		for options in --verify=on --userspace; do
			next_disc "${media%% *}"
			# shellcheck disable=SC2086 # the options of format
			optiblk format "$drive" ${media#"${media%% *}"} &>/dev/null
			dev=$(optiblk attach "$drive" $options)
			times[$options]=$(drive_seconds requests)
		done
		media=${media%% *}
		ratio "$name, ${media^^}: drive time for the same writes, flushes and reads" "${times[--userspace]}" "${times[--verify=on]}" s most 1.02
	done
}
