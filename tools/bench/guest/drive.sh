# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Against the bare drive, where the drive is the limit.
# shellcheck source=tools/bench/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# With real timing, so that the time in which the driver leaves the drive waiting counts too.
bench_burning() {
	local name='Write 512 MiB to a DVD+R at 8x' burn check ours verify
	wanted "$name"
	filler 512M data
	drive=$(optiblk null add --timing real)
	next_disc dvd+r
	# SET CD SPEED, with 11,080 kB/s for reading and for writing.
	sg_raw "$drive" bb 00 2b 48 2b 48 00 00 00 00 00 00 2>/dev/null
	direct() { sg_dd blk_sgio=1 bs=2048 bpt=256 count=$((512 * 512)) "$@" 2>/dev/null; }
	burn_directly() { direct if=data of="$drive" && sg_sync "$drive"; }
	burn=$(seconds burn_directly)
	for verify in off on; do
		[[ $verify == off || -z ${OPTIBLK_QUICK-} ]] || break
		[[ $verify == on ]] || check=$([[ -n ${OPTIBLK_QUICK-} ]] || seconds direct if="$drive" of=/dev/null iflag=fua)
		next_disc dvd+r
		optiblk format "$drive" >/dev/null
		dev=$(optiblk attach "$drive" --speed 8 --buffer 64M --verify "$verify")
		ours=$(seconds store data conv=fsync)
		optiblk detach "$dev"
		if [[ $verify == off ]]; then
			ratio "$name, log without verification: rate against a direct burn" "$burn" "$ours" s least 0.95
		else
			ratio "$name, log with verification: against a burn and a read" "$(calc "$burn + $check")" "$ours" s least 0.85
		fi
	done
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
	mkudffs --media-type=dvdram "$drive" >/dev/null
	sg_sync "$drive"
	direct=$(drive_seconds unpack "$drive" sg_sync "$drive")

	next_disc dvd+rw
	optiblk format "$drive" --certify off &>/dev/null
	dev=$(optiblk attach "$drive" --verify off)
	mkudffs --media-type=hd "$dev" >/dev/null
	sync "$dev"
	ours=$(drive_seconds unpack "$dev" sync "$dev")
	ratio "$name: drive time of mdt against the bare drive" "$ours" "$direct" s most 1
}

bench_cold_reads() {
	local name='Read 64 MiB of a DVD in order, cold' layout cache bare
	wanted "$name"
	filler 64M data
	partitions 1G
	scan() { dd if="$1" of=/dev/null bs=1M count=64 status=none; }
	drive=$(optiblk null add --timing real)
	for layout in plain log; do
		if [[ $layout == plain ]]; then
			cp data disc.img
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
			ratio "$name, $layout${cache:+ with a cache}: rate against the bare drive" "$bare" "$(seconds scan "$dev")" s least 0.95
			optiblk detach "$dev"
		done
	done
}
