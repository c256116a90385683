# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# What the layouts cost in room.
# shellcheck source=tools/bench/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

bench_mkfs_on_log() {
	local name='Disc for mkfs.ext4 on a DVD+R' before
	wanted "$name"
	volume_on dvd+r
	before=$(drive_stat sectors_written)
	mkfs.ext4 -q "$dev"
	optiblk detach "$dev"
	row "$name" "$(($(drive_stat sectors_written) - before)) / 512" MiB most 8
}

# A scratch across the whole radius. The spares are counted after fio has filled the volume and checked it.
bench_scratched_cd() {
	local name='Scratched CD-RW' job weak packets size spares free
	wanted "$name"
	drive_with cd-rw --size $((273216 * 2))K
	optiblk null damage disc.img --scratch 35 >/dev/null
	# The simulated spiral has fewer turns than the patent's, so single sectors make up the rest.
	read -r weak packets more < <(python3 - <<-'END'
		image = open("disc.img", "rb")
		image.seek(273216 * 2048)
		marks = image.read(273216 * 4)[::4]
		weak, sound = ([at for at, mark in enumerate(marks) if mark & 2 == bit] for bit in (2, 0))
		more = sound[1000 :: (len(sound) - 1000) // (21000 - len(weak))][: 21000 - len(weak)]
		print(len(weak + more), len({at // 32 for at in weak + more}), ",".join(map(str, more)))
	END
	)
	optiblk null damage disc.img --kind weak --sectors "$more" >/dev/null
	optiblk format "$drive" --spares 48M >/dev/null 2>&1
	dev=$(optiblk attach "$drive")
	job=(fio --name=fill --direct=1 --rw=write --bs=64k --verify=xxhash --verify_fatal=1 --verify_state_save=0 --output=/dev/null)
	"${job[@]}" --filename="$dev" --do_verify=0
	reattach
	"${job[@]}" --filename="$dev" --verify_only
	equal "$(fields marked_sectors reason) $(drive_stat violations)" "0 null 0"
	read -r size spares free < <(fields size_bytes spare_bytes spare_free_bytes)
	row "$name: what the scratch takes" "$weak" sectors
	row "$name: volume, with every byte correct" "$size / 1e6" MB least 500
	row "$name: spares used, of 48 MiB" "($spares - $free) / 1e6" MB most 43
	row "$name: spares that whole packets would have needed" "$packets * 65536 / 1e6" MB
	optiblk detach "$dev"
}
