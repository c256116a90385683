# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# How the driver fits into a system: udev, mount(8), fstab and the configuration file.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

nothing_attached() { equal "$(optiblk status --json)" '[]'; }

# points LINK DEVICE
points() { [[ $(realpath "/dev/disk/$1") == "$2" ]]; }

# property DEVICE NAME
property() { udevadm settle && udevadm info --query=property --property="$2" --value "$1"; }

# Has udev look at the disc in $drive, as it does when one is put in.
probed() { udevadm trigger --settle "$drive"; }

test_links_point_at_the_present_and_never_at_the_drive_or_the_past() {
	local uuid=01234567-89ab-cdef-0123-456789abcdef past
	with_rules
	volume_on dvd+r --size 64M
	mkfs.ext4 -q -L photos -U $uuid "$dev"
	eventually 30 points by-label/photos "$dev"
	points by-uuid/$uuid "$dev"
	optiblk mark /dev/disk/by-uuid/$uuid first
	past=$(optiblk attach /dev/disk/by-label/photos --at first)
	equal "$(property "$past" OPTIBLK_PAST) $(property "$past" DEVLINKS)" '1 '
	optiblk detach /dev/disk/by-label/photos
	udevadm settle
	[[ ! -e /dev/disk/by-label/photos ]]
	optiblk detach "$past"

	genisoimage -quiet -V PRESSED -o pressed.iso /src/samples
	optiblk null load "$drive" pressed.iso
	probed
	points by-label/PRESSED "$drive"
	dev=$(optiblk attach /dev/disk/by-label/PRESSED)
	eventually 30 points by-label/PRESSED "$dev"
	probed
	points by-label/PRESSED "$dev"
	optiblk detach "$dev"
	eventually 30 points by-label/PRESSED "$drive"
}

test_links_follow_the_last_session_and_partitions() {
	with_rules
	drive_with dvd+r --size 64M
	xorriso -dev "$drive" -volid FIRST -map /src/samples /a -commit -volid SECOND -map /src/README.md /b 2>/dev/null
	optiblk null load "$drive" disc.img
	dev=$(optiblk attach "$drive")
	equal "$(property "$dev" ID_FS_LABEL)" SECOND
	optiblk detach "$dev"

	next_disc dvd+rw --size 64M
	optiblk format "$drive"
	dev=$(optiblk attach "$drive")
	printf 'label: gpt\nname=inner\n' | sfdisk -q --lock --wipe always "$dev"
	eventually 30 points by-partlabel/inner "${dev}p1"
}

test_desktops_are_told_to_leave_only_notice_volumes_alone() {
	with_rules
	volume_on dvd+rw --size 64M
	equal "$(property "$dev" ID_FS_LABEL) $(property "$dev" UDISKS_IGNORE)" 'OPTIBLK_EMPTY 1'
	optiblk detach "$dev"
	optiblk null load "$drive" disc.img
	probed
	equal "$(property "$drive" UDISKS_AUTO) $(property "$drive" UDISKS_IGNORE)" '0 1'
	genisoimage -quiet -V OPTIBLK -o pressed.iso /src/samples
	optiblk null load "$drive" pressed.iso
	probed
	equal "$(property "$drive" ID_FS_LABEL) $(property "$drive" UDISKS_IGNORE)" 'OPTIBLK '
}

test_mount_attaches_and_umount_detaches() {
	local written
	with_rules
	drive_with dvd+r --size 64M
	mkdir mnt other
	refused 'is blank' mount -t optiblk "$drive" mnt
	optiblk format "$drive"
	refused 'has no file system' mount -t optiblk "$drive" mnt
	optiblk format "$drive" --force --mkfs ext4
	refused "invalid value 'maybe' for 'verify" mount -t optiblk -o verify=maybe "$drive" mnt
	refused 'not mounted' mount -t optiblk -o nonsense "$drive" mnt
	refused 'does not exist' mount -t optiblk "$drive" missing
	nothing_attached

	mount -t optiblk -o verify=off,nosuid "$drive" mnt
	dev=$(findmnt -no SOURCE mnt)
	is verify false
	findmnt -no OPTIONS mnt | grep '^rw,nosuid,noatime'
	echo first >mnt/file
	optiblk mark "$drive" first
	echo second >mnt/file
	mount -t optiblk -o at=first "$drive" other
	equal "$(cat other/file mnt/file | xargs)" 'first second'
	umount other
	exec 3<mnt/file
	refused 'busy' umount mnt
	exec 3<&-
	umount "$dev"
	nothing_attached

	written=$(drive_stat sectors_written)
	mount -r -t optiblk.ext4 "$drive" mnt
	equal "$(<mnt/file) $(field notice) $(field state)" 'second null read-only'
	mount --bind mnt other
	umount mnt 2>said
	grep "optiblk detach $dev" said
	refused "attached already: mount $dev without" mount -t optiblk "$dev" mnt
	umount other
	optiblk detach "$dev"
	equal "$(drive_stat sectors_written)" "$written"
}

test_fstab_mounts_by_link_and_a_read_only_mount_never_writes() {
	local link=$PWD/link written
	drive_with dvd+r --size 64M
	optiblk format "$drive" --mkfs ext4
	ln -s "$drive" link
	mkdir mnt
	echo "$link $PWD/mnt optiblk nofail,x-gvfs-hide,buffer=4M,commit=60 0 0" >fstab
	export LIBMOUNT_FSTAB=$PWD/fstab
	mount -a
	mount -a
	equal "$(findmnt -no OPTIONS mnt)" rw,noatime,commit=60
	mount -o remount,ro mnt
	refused 'read-only' touch mnt/file
	mount -o remount,rw mnt
	echo kept >mnt/file
	sync mnt/file mnt
	optiblk null fault "$link" power-cut
	umount mnt
	nothing_attached

	optiblk null load "$link" disc.img
	written=$(drive_stat sectors_written)
	refused 'add the option volatile' mount -r mnt
	mount -o ro,volatile mnt
	equal "$(<mnt/file)" kept
	umount mnt
	equal "$(drive_stat sectors_written)" "$written"
	optiblk null eject "$link"
	refused 'not mounted: .*no disc' mount mnt
	nothing_attached
}

test_format_makes_each_file_system_or_leaves_the_disc_blank() {
	local pair media type label
	mkdir mnt
	drive_with dvd+r --size 64M
	mount --bind /dev/null /usr/sbin/mkfs.xfs
	optiblk format "$drive" --mkfs xfs 2>said || true
	umount /usr/sbin/mkfs.xfs
	grep 'no mkfs.xfs: install xfsprogs' said
	refused 'needs --overwrite relocate' optiblk format "$drive" --mkfs ext4 --overwrite refuse
	equal "$(drive_stat sectors_written)" 0
	for pair in dvd+r:xfs:Urlaub_in_Lu dvd+rw:udf:Urlaub_in_Luzer worm:ext4:Urlaub_in_Luzern cd-r:vfat:Urlaub_in_L; do
		IFS=: read -r media type label <<<"$pair"
		next_disc "$media" --size 400M
		optiblk format "$drive" --mkfs "$type" --label Urlaub_in_Luzern_2026 | grep ", with $type"
		mount -t optiblk "$drive" mnt
		touch mnt/file
		equal "$(findmnt -no FSTYPE,LABEL mnt | xargs)" "$type $label"
		umount mnt
	done
	nothing_attached
}

test_the_configured_cache_is_the_default_and_never_in_the_way() {
	export OPTIBLK_CONFIG=$PWD/optiblk.conf
	new_cache
	player
	printf '\xef\xbb\xbf# Mine\r\nCACHE = /DEV/VDA\r\n' >optiblk.conf
	dev=$(optiblk attach "$drive" --bypass never)
	stored data
	equal "$(fields cache cache_state) $(fetched data)" '/dev/vda active 0'
	optiblk detach "$dev"
	equal "$(optiblk cache status --json | jq -r .partition)" /dev/vda
	dev=$(optiblk attach "$drive" --no-cache)
	is cache null
	optiblk detach "$dev"

	echo 'cache = /dev/disk/by-id/unplugged' >optiblk.conf
	dev=$(optiblk attach "$drive" 2>said)
	grep 'without the configured cache: .*/dev/disk/by-id/unplugged: no such file' said
	stored data
	optiblk detach "$dev"
	echo 'cache = /dev/vda' >optiblk.conf
	dmsetup create holder --table '0 8 linear /dev/vda 0'
	dev=$(optiblk attach "$drive" 2>said)
	grep 'without the configured cache: .*in use' said
	optiblk detach "$dev"
	echo 'cach = /dev/vda' >optiblk.conf
	refused 'optiblk.conf: line 1: there is no setting "cach"' optiblk attach "$drive"
}

events() { [[ $(sed -n 's/^OPTIBLK_STATE=//p' events | xargs) == "$1" ]]; }

test_low_room_and_turning_read_only_raise_one_uevent_each() {
	stdbuf -oL udevadm monitor --kernel --property >events &
	eventually 10 test -s events
	truncate -s 32M image
	optiblk format image
	dev=$(optiblk attach image --read-only)
	sleep 1
	optiblk detach "$dev"
	dev=$(optiblk attach image)
	noise 1M data
	until is state low; do store data conv=fsync; done
	eventually 10 events low
	while store data conv=fsync; do :; done
	eventually 10 events 'low full'
	optiblk detach "$dev"

	volume_on dvd+r --size 64M
	optiblk null damage disc.img --sectors 1024-32000 --kind unwritable
	while store data conv=fsync; do :; done
	eventually 10 events 'low full read-only'
	sleep 2
	events 'low full read-only'
	equal "$(grep -B 3 OPTIBLK_STATE=read-only events | grep -cE "^(ACTION=change|DEVPATH=.*/${dev##*/})\$")" 2
	kill $!
}

test_a_user_formats_an_image_while_root_has_drives_and_devices() {
	volume_on dvd+r --size 64M
	truncate -s 16M image
	chmod a+w image
	setpriv --reuid 1000 optiblk format image
	refused 'run this as root' setpriv --reuid 1000 optiblk attach image
}

test_manual_pages_and_completions_have_every_command() {
	local command
	optiblk manuals pages
	for command in $(optiblk --help | sed -n '/^Commands/,/^$/s/^  \([a-z]*\) .*/\1/p' | grep -vx help); do
		grep -q "optiblk $command" "pages/optiblk-$command.8"
	done
	grep -F 'no\-cache' pages/optiblk-attach.8 pages/mount.optiblk.8
	grep -F 'defect\-rate' pages/optiblk-null-blank.8
	# shellcheck source=/dev/null
	. <(optiblk completions bash)
	COMP_WORDS=(optiblk cache f) COMP_CWORD=2
	_optiblk optiblk f cache
	equal "${COMPREPLY[*]}" forget
}

# headers RELEASE OPTION...: makes ./modules/RELEASE/build, and says what is wrong with it.
headers() {
	local kdir=$PWD/modules/$1/build
	mkdir -p "$kdir/include/generated"
	echo "#define UTS_RELEASE \"$1\"" >"$kdir/include/generated/utsrelease.h"
	printf 'CONFIG_%s\n' "${@:2}" >"$kdir/.config"
	/src/tools/packaging/check-kernel "$kdir"
}

test_a_kernel_that_will_not_do_is_told_what_to_install() {
	local good=(RUST=y CONFIGFS_FS=m 'RUSTC_VERSION_TEXT="rustc 1.85.1 (a)"')
	mkdir bin
	export PATH=$PWD/bin:$PATH
	printf '#!/bin/sh\necho "rustc 1.99.1 (b)"' | install /dev/stdin bin/rustc
	refused 'apt install linux-headers-7.3.4-amd64' /src/tools/packaging/check-kernel /lib/modules/7.3.4-amd64/build
	refused 'without Rust.*trixie-backports linux-image-amd64' headers 6.12.1-amd64 CONFIGFS_FS=m
	refused 'older than 7.2' headers 6.19.1-amd64 "${good[@]}"
	refused "is 'rustc 1.99.1 \(b\)': apt install 'rustc=1.85.1" headers 7.10.1-amd64 "${good[@]}"
	sed -i 's/1.99.1 (b)/1.85.1 (a)/' bin/rustc
	refused 'make modules_prepare' headers 7.2.9-amd64 "${good[@]}"
	# shellcheck disable=SC2016
	printf '#!/bin/sh\ncase $4 in *headers*) echo installed 7.2.9-1 ;; *) echo installed 7.2.12-1 ;; esac' | install /dev/stdin bin/dpkg-query
	refused 'apt install linux-source-7.2=7.2.9-1' headers 7.2.9-amd64 "${good[@]}"
	install -D /dev/null modules/7.2.9-amd64/build/rust/libkernel.rmeta
	headers 7.2.9-amd64 "${good[@]}"
}
