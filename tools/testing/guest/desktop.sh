# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Discs that are put in and ejected on a desktop. `make test-install` has udisks itself.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# desktop on|off: gives udev our rules and that setting, until the test ends.
desktop() {
	echo "desktop = $1" >optiblk.conf
	export OPTIBLK_CONFIG=$PWD/optiblk.conf
	with_rules "ENV{OPTIBLK_CONFIG}=\"$OPTIBLK_CONFIG\""
}

is_offered() { compgen -G '/run/optiblk/*.desktop'; }

# Puts disc.img in, and waits for its device, $dev.
insert() {
	optiblk null load "$drive" disc.img
	eventually 60 is_offered
	settle
	dev=$(member device optiblk status "$drive" --json)
}

# Asks the drive alone, since an open of its node would fetch its events.
is_ejected() { [[ $(udevadm info --query=property --property=ID_CDROM_MEDIA --value "$drive") != 1 ]]; }

test_a_disc_that_is_put_in_is_offered_and_the_button_saves_protects_and_ejects_it() {
	local used
	drive_with bd-r --size 64M
	optiblk format "$drive" --mkfs ext4 --label photos --parity 10%
	used=$(drive_stat sectors_written)
	desktop on
	insert
	equal "$(property "$dev" UDISKS_SYSTEM) $(property "$dev" UDISKS_MOUNT_OPTIONS_EXT4_DRIVERS) $(property "$dev" ID_FS_LABEL)" '0 optiblk photos'
	equal "$(drive_stat sectors_written)" "$used"

	mkdir mnt
	mount -t optiblk -o nosuid,nodev "$dev" mnt
	pgrep -f "optiblk follow"
	noise 2M file
	cp file mnt
	exec 3<mnt/file
	optiblk null press "$drive"
	eventually 60 logged "$drive is not ejected.*busy"
	exec 3<&-
	# While one press is handled, udev's own rule must not act on another.
	flock "/run/optiblk/${drive##*/}.eject" optiblk desktop properties "$drive" | grep OPTIBLK_BUTTON=nobody
	optiblk null press "$drive"
	eventually 120 is_ejected
	nothing_attached

	insert
	is uncovered_bytes 0
	mount_disc -r
	cmp file mnt/file
}

test_a_published_disc_is_offered_in_the_place_of_its_udf_volume_and_yields_to_commands() {
	mounted_disc dvd+r 64M ext4
	umount mnt
	optiblk publish "$drive"
	desktop on
	insert
	equal "$(property "$drive" ID_FS_TYPE) $(property "$drive" UDISKS_IGNORE)" 'udf 1'
	optiblk check "$drive"
	nothing_attached
	insert
	mount_disc -o verify=off
	is verify false
	umount mnt
	insert
	optiblk publish "$drive"
	insert
	optiblk eject "$drive"
	nothing_attached
	# A command that is typed at once meets the attach at any of its steps.
	optiblk null load "$drive" disc.img
	optiblk check "$drive"
	flock "/run/optiblk/${drive##*/}.use" true
}

test_a_crashed_disc_without_parity_is_not_written_by_being_put_in_read_and_ejected() {
	local written
	mounted_disc bd-r 64M ext4 --parity 10%
	noise 1M file
	cp file mnt
	sync mnt/file
	optiblk null fault "$drive" power-cut
	umount mnt || true
	written=$(drive_stat sectors_written)
	desktop on
	insert
	optiblk check "$drive"
	insert
	mount -r -t optiblk "$dev" mnt
	cmp file mnt/file
	umount mnt
	insert
	optiblk null press "$drive"
	eventually 120 is_ejected
	equal "$(drive_stat sectors_written)" "$written"
}

test_without_the_module_a_server_offers_the_disc_and_a_user_fills_it_to_the_end() {
	local number status=0
	drive_with bd-r --size 64M
	optiblk format "$drive" --mkfs ext4 --parity 10% --owner nobody
	rmmod optiblk
	desktop on
	insert
	equal "${dev%%[0-9]*} $(property "$dev" UDISKS_SYSTEM)" '/dev/nbd 0'
	mkdir mnt photos
	for number in {1..50}; do
		noise 1M "photos/$number"
	done
	mount -t optiblk -o nosuid,nodev "$dev" mnt
	setpriv --reuid 65534 --regid 65534 --clear-groups cp -r photos mnt 2>said || status=$?
	equal $status 1
	optiblk null press "$drive"
	eventually 120 is_ejected

	insert
	is uncovered_bytes 0
	mount_disc -r
	holds "$(grep -c 'No space left' said) < 30"
	for number in {1..50}; do
		grep -q "photos/$number': No space left" said || cmp "photos/$number" "mnt/photos/$number"
	done
}

test_udisks_can_mount_a_device_that_was_attached_by_hand() {
	drive_with dvd+r --size 64M
	optiblk format "$drive" --mkfs ext4
	desktop on
	dev=$(optiblk attach "$drive")
	mkdir mnt
	refused 'attached already' mount -t optiblk "$drive" mnt
	mount -t optiblk "$dev" mnt
	equal "$(findmnt -no SOURCE mnt)" "$dev"
}

test_the_button_reaches_a_server_and_luks_that_was_opened_by_hand() {
	drive_with dvd+rw --size 128M
	optiblk format "$drive"
	desktop on
	dev=$(optiblk attach "$drive" --userspace)
	noise 32 key
	cryptsetup luksFormat -q --type luks1 --pbkdf-force-iterations 1000 "$dev" key
	cryptsetup open -d key "$dev" by-hand
	mkfs.ext4 -q /dev/mapper/by-hand
	mkdir mnt
	mount /dev/mapper/by-hand mnt
	echo kept >mnt/file
	optiblk null press "$drive"
	eventually 120 is_ejected
	nothing_attached

	insert
	mount_disc -o key-file=key
	equal "$(<mnt/file)" kept
	umount mnt
}

test_the_disc_stays_in_when_the_button_meets_a_loss() {
	volume_on bd-r --size 32M
	desktop on
	store <(head -c 20M /dev/urandom) iflag=fullblock
	mkfs.ext4 -q "$dev"
	mkdir mnt
	mount "$dev" mnt
	head -c 20M /dev/urandom >mnt/file || true
	optiblk null press "$drive"
	eventually 120 logged "$drive is not ejected.*the disc is full"
	equal "$(member medium optiblk probe "$drive" --json)" BD-R
}

test_without_the_setting_nothing_is_attached_and_the_button_cannot_force_a_written_disc_out() {
	drive_with dvd+r --size 64M
	optiblk format "$drive" --mkfs ext4
	desktop off
	optiblk null load "$drive" disc.img
	equal "$(property "$drive" OPTIBLK_DESKTOP)" 0
	mount_disc
	equal "$(property "$dev" UDISKS_SYSTEM)" ''
	echo kept >mnt/file
	# An open of the drive makes Linux fetch the press, and udev then runs its own rule for the button.
	stdbuf -oL udevadm monitor --udev --property >events &
	eventually 10 test -s events
	until grep -B 8 -A 8 DISK_EJECT_REQUEST events | grep -q "DEVNAME=$drive"; do
		optiblk null press "$drive"
		dd if="$drive" iflag=nonblock count=0 status=none
		sleep 1
	done
	kill $!
	umount mnt
	mount_disc
	equal "$(<mnt/file)" kept
}
