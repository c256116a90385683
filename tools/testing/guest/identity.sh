# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# A disc is not mistaken for another, nor another for it, in a drive that does not report a swap.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# quiet_volume MEDIA [OPTION]...: ./first on a volume that is formatted with these options, in a
# drive that tells nobody of a new disc.
quiet_volume() {
	noise 2M first
	noise 2M second
	[[ ! -v dev ]] || optiblk detach "$dev"
	next_disc "$1" --size 64M
	optiblk null quirks "$drive" silent-swap
	optiblk format "$drive" "${@:2}" >/dev/null
	dev=$(optiblk attach "$drive")
	store first conv=fsync
}

# write_elsewhere IMAGE FILE: attaches the image in a second drive, and stores the file on it.
write_elsewhere() {
	local drive dev
	drive=$(optiblk null add)
	optiblk null load "$drive" "$1"
	dev=$(optiblk attach "$drive")
	store "$2" conv=fsync
	optiblk detach "$dev"
	optiblk null remove "$drive"
}

# swap_for IMAGE: loads the image, and takes as long as the quickest swap by hand.
swap_for() {
	optiblk null load "$drive" "$1"
	sleep 1.1
}

# reset_with_marginal SECTOR: resets the drive while ./second is in the write buffer.
reset_with_marginal() {
	exec 3<"$dev"
	optiblk null damage disc.img --kind marginal --sectors "$1" >/dev/null
	store second seek=2
	optiblk null fault "$drive" reset
	# The read meets the reset before the buffer is flushed.
	stored first
	sync "$dev"
	exec 3<&-
	reattach
	stored second $((2 << 20))
}

test_a_reset_with_a_marginal_last_sector_of_a_log_loses_nothing() {
	quiet_volume dvd+r
	reset_with_marginal $(($(log_end) - 1))
}

test_a_reset_with_a_marginal_first_superblock_of_an_mdt_disc_loses_nothing() {
	quiet_volume dvd+rw --certify off
	reset_with_marginal 32
}

test_an_mdt_copy_that_was_written_elsewhere_is_not_written() {
	quiet_volume dvd+rw --certify off
	cp --sparse=always disc.img copy.img
	write_elsewhere copy.img second
	cp --sparse=always copy.img before.img
	exec 3<"$dev"
	swap_for copy.img
	refused 'error' store first seek=2 conv=fsync
	eventually 10 logged 'writes since the last flush may be lost'
	cmp copy.img before.img
	exec 3<&-
	stored second
}

test_a_read_only_log_does_not_serve_a_diverged_copy() {
	quiet_volume dvd+r
	optiblk detach "$dev"
	cp --sparse=always disc.img copy.img
	# The driver has the checksums of the newest 2 MiB in memory, and reads those before from the disc.
	noise 6M other
	noise 6M second
	write_elsewhere copy.img other
	dev=$(optiblk attach "$drive")
	store second conv=fsync
	reattach --read-only
	exec 3<"$dev"
	settle
	swap_for copy.img
	refused 'Input/output error' dd if="$dev" of=got bs=64K skip=45 count=1 iflag=direct
	exec 3<&-
}
