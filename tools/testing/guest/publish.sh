# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Published discs, read with nothing of ours, and the other commands that know of files.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# Makes ./source, with what every file system can hold.
plain_files() {
	mkdir -p source/photos/2026 source/empty
	noise 3M source/photos/large.jpg
	noise 5000 'source/photos/2026/Ελληνικά 日本語.txt'
	echo tiny >source/café
	touch source/nothing
	find source -exec touch -d '2001-02-03 04:05:06' {} +
}

# Adds to ./source what only Unix file systems hold.
unix_files() {
	ln source/café source/photos/second-name
	ln -s ../café source/photos/relative
	ln -s /etc/hostname source/absolute
	truncate -s 3M source/sparse
	echo end >>source/sparse
	chown 1234:56 source/photos/large.jpg
	chmod 2750 source/photos/large.jpg
	find source -exec touch -h -d '2001-02-03 04:05:06.789' {} +
}

# listing FOLDER: prints the type, permissions, owner, number of links, time and target of each path.
listing() { (cd "$1" && find . -mindepth 1 -name lost+found -prune -o -name .optiblk -prune -o -printf '%p %y %m %U:%G %n %T@ %l\n' | sort); }

# Mounts the disc on ./plain as a computer without optiblk would, in a drive that only reads.
mount_plainly() {
	optiblk null quirks "$drive" reader
	optiblk null load "$drive" disc.img
	mkdir -p plain
	mount -r "$drive" plain
	equal "$(findmnt -no FSTYPE plain)" udf
}

unmount_plainly() {
	umount plain
	optiblk null quirks "$drive" none
}

same_contents() { diff -r --no-dereference -x lost+found -x .optiblk "$1" "$2"; }

# shows FOLDER: a plain mount of the disc equals the folder.
shows() {
	mount_plainly
	same_contents "$1" plain
	diff <(listing "$1") <(listing plain)
	unmount_plainly
}

# Makes the disc's file system equal to ./source.
save() {
	mount_disc
	rsync -aHS --delete --exclude lost+found source/ mnt
	umount mnt
}

test_a_plain_mount_equals_the_source_after_the_first_and_the_third_publish() {
	local media round
	plain_files
	unix_files
	for media in cd-r dvd-r dvd+r bd-r; do
		next_disc $media --size 400M --defect-rate 0.3%
		optiblk format "$drive" --mkfs ext4 --size 64M --label Photos
		for round in 1 2 3; do
			# The file system needs no change for the second publish.
			if ((round != 2)); then
				echo "$media $round" >source/round
				touch -d "2002-01-0$round" source/round
				save
			fi
			optiblk publish "$drive"
			((round == 2)) || {
				settle
				rmmod optiblk
				shows source
				insmod /src/build/modules/optiblk.ko
			}
		done
		equal "$(drive_stat violations)" 0
	done
}

test_xfs_udf_and_fat_are_published() {
	local kind
	plain_files
	for kind in xfs udf vfat; do
		next_disc dvd+r --size 400M
		optiblk format "$drive" --mkfs $kind
		mount_disc "--options=$([[ $kind == vfat ]] && echo utf8 || echo rw)"
		cp -r --preserve=timestamps source/. mnt
		umount mnt
		optiblk publish "$drive"
		mount_plainly
		same_contents source plain
		equal "$(stat -c %Y plain/café)" "$(stat -c %Y source/café)"
		unmount_plainly
	done
}

test_inline_data_unwritten_extents_and_a_file_over_4_gib_are_published_and_the_rest_is_listed() {
	volume_on dvd+r --size 128M
	mkfs.ext4 -q -O inline_data "$dev"
	mkdir mnt
	mount "$dev" mnt
	echo inline >mnt/inline
	noise 1M mnt/stale
	sync mnt
	rm mnt/stale
	sync mnt
	fallocate -l 2M mnt/unwritten
	echo far | dd of=mnt/huge bs=1G seek=5 status=none
	mkfifo mnt/pipe
	echo name >mnt/$'caf\xe9'
	umount mnt
	optiblk detach "$dev"
	optiblk publish "$drive" --json >report
	equal "$(jq -r '[.omissions[].path] | join(" ")' report)" $'/caf\xef\xbf\xbd /pipe'
	mount_plainly
	equal "$(cat plain/inline plain/caf_~*) $(stat -c %s plain/huge) $(tail -c 4 plain/huge)" $'inline\nname 5368709124 far'
	cmp plain/unwritten <(head -c 2M /dev/zero)
	unmount_plainly
}

test_a_published_disc_goes_on_and_its_seal_keeps_the_published_files() {
	plain_files
	mounted_disc dvd+r 128M ext4
	cp -a source/. mnt
	optiblk mark "$dev" first
	echo later >mnt/later
	refused 'unmount and detach' optiblk publish "$drive"
	umount mnt
	optiblk publish "$drive" --at first
	optiblk status "$drive" --json | jq -e --argjson point "$(optiblk history "$drive" --json | jq '.[] | select(.name == "first").point')" \
		'.published == $point and .publish_cost_bytes > 0'
	mount_disc
	echo last >mnt/last
	umount mnt

	# A drive that only reads has the volume as it was at the publish.
	optiblk null quirks "$drive" reader
	mount_disc -r
	equal "$(cd mnt && echo la*)" later
	umount mnt
	optiblk null quirks "$drive" none

	optiblk seal "$drive" 2>&1 | grep 'other computers see point'
	shows source
	mount_disc -r
	equal "$(cat mnt/later mnt/last)" $'later\nlast'
}

# fill_with_small_files: fills the disc that is mounted on ./mnt, of which the entries of the files would take a third.
fill_with_small_files() {
	python3 -c '
import errno, itertools, os
try:
    for number in itertools.count():
        os.makedirs(f"mnt/{number // 50}", exist_ok=True)
        with open(f"mnt/{number // 50}/{number}", "wb") as file:
            file.write(os.urandom(4096 if number < 3000 else 1 << 18))
except OSError as error:
    assert error.errno == errno.ENOSPC, error'
	(cd mnt && find . -type f -exec cksum {} + | sort) >sums
	umount mnt
}

shows_sums() {
	mount_plainly
	(cd plain && find . -name .optiblk -prune -o -type f -exec cksum {} + | sort) | diff - sums
	unmount_plainly
}

test_a_full_dvd_is_published_and_then_sealed() {
	mounted_disc dvd+r 64M ext4
	fill_with_small_files
	mount_disc 2>said
	grep 'mounted read-only: the disc is full' said
	umount mnt
	optiblk publish "$drive"
	optiblk seal "$drive"
	shows_sums
}

test_a_full_cd_is_sealed_with_a_publish() {
	mounted_disc cd-r 100M ext4
	fill_with_small_files
	refused "'optiblk seal --publish' still fits" optiblk publish "$drive"
	optiblk seal "$drive" --publish
	shows_sums
}

test_a_released_disc_and_a_kept_recording_are_published() {
	plain_files
	drive=$(optiblk null add)
	xz -dc /src/tools/testing/fixtures/1/log.img.xz >disc.img
	optiblk null load "$drive" disc.img
	dev=$(optiblk attach "$drive")
	mkfs.vfat "$dev"
	optiblk detach "$dev"
	mount_disc 2>/dev/null
	mkdir mnt/.optiblk
	echo mine >mnt/.optiblk/readme.txt
	umount mnt
	optiblk publish "$drive" 2>&1 | grep 'goes to /.optiblk-2'
	mount_plainly
	equal "$(<plain/.optiblk/readme.txt)" mine
	grep 'Label: *log' plain/.optiblk-2/readme.txt
	unmount_plainly

	next_disc dvd+r --size 64M
	xorriso -dev "$drive" -map source / -commit
	optiblk format "$drive" --keep
	optiblk publish "$drive"
	mount_plainly
	same_contents source plain
	unmount_plainly
}

# extracts COMMAND...: the command, given a path, prints each file of ./source.
extracts() {
	local path
	while read -r path; do
		"$@" "$path" | cmp - "source/$path"
	done < <(cd source && find . -type f -printf '%P\n')
}

test_seal_publishes_on_request_and_the_image_opens_in_other_programs() {
	plain_files
	unix_files
	next_disc bd-r --size 400M --defect-rate 0.3%
	optiblk format "$drive" --mkfs ext4 --label Photos

	# 7-Zip refuses every UDF volume that has a symbolic link.
	mkdir links
	mv source/absolute source/photos/relative links
	save
	refused 'has not been published' optiblk export "$drive" image --udf
	optiblk publish "$drive"
	optiblk export "$drive" first-image --udf
	extracts 7z x -so first-image

	mv links/* source
	# Its extents need more than the file entry.
	python3 -c '
import os
with open("source/scattered", "wb") as file:
    for block in range(300):
        file.seek(8192 * block)
        file.write(os.urandom(4096))'
	touch -d 2002-01-01 source/scattered source/photos
	save
	optiblk seal "$drive" --publish
	shows source
	udevadm trigger --settle "$drive"
	equal "$(udevadm info -q property --property ID_FS_LABEL,UDISKS_IGNORE --value "$drive")" Photos
	optiblk check "$drive"

	# A raw image has no table of sessions.
	optiblk null load "$drive" disc.img
	/src/samples/image-disc "$drive" raw
	modprobe loop
	mount -r -t udf -o "loop,session=$(optiblk probe "$drive" --json | jq '.tracks[-1].first')" raw plain
	same_contents source plain
	grep 'Label: *Photos' plain/.optiblk/readme.txt
	cmp plain/.optiblk/optiblk-reader.py /src/tools/reader/optiblk-reader.py
	grep -x '# Disc format' plain/.optiblk/optiblk-format.txt
	umount plain

	optiblk export "$drive" image --udf
	udfinfo image >info 2>errors
	cat errors
	[[ ! -s errors ]]
	equal "$(grep -cx -e udfrev=2.01 -e integrity=closed -e accesstype=readonly -e label=Photos info)" 4
	gcc -o udfcat /src/tools/testing/guest/udfcat.c -ludfread
	extracts ./udfcat image
}

test_an_encrypted_volume_is_refused_and_a_plain_seal_says_what_it_gives_up() {
	volume_on dvd+r --size 128M
	cryptsetup luksFormat -q --type luks1 --pbkdf-force-iterations 1000 "$dev" <(echo secret)
	optiblk detach "$dev"
	refused 'encrypted with LUKS' optiblk publish "$drive"
	nothing_attached

	dev=$(optiblk attach "$drive")
	mkfs.ext4 -qF -O encrypt "$dev"
	mkdir mnt
	mount "$dev" mnt
	mkdir mnt/private
	e4crypt set_policy 0123456789abcdef mnt/private
	umount mnt
	optiblk detach "$dev"
	refused '/private cannot be published: it is encrypted with fscrypt' optiblk publish "$drive"
	optiblk seal "$drive" 2>&1 | grep 'never been published'
}

# sector_with TEXT: prints the last sector of disc.img that has the text.
sector_with() { echo $(($(grep -abo "$1" disc.img | tail -n 1 | cut -d : -f 1) / 2048)); }

test_check_names_the_damaged_files_and_history_the_marks_of_a_file() {
	mounted_disc dvd+r 32M ext4
	optiblk mark "$dev" before
	mkdir mnt/letters
	echo 'first draft' >mnt/letters/letter
	echo 'never marked again' >mnt/other
	optiblk mark "$dev" january
	optiblk mark "$dev" unchanged
	echo 'the second draft' >mnt/letters/letter
	rm mnt/other
	optiblk mark "$dev" february
	equal "$(optiblk history "$dev" --file /other --json | jq -r '.[] | "\(.name) \(.event) \(.bytes)"')" $'january appeared 19\nfebruary went null'
	umount mnt
	optiblk history "$drive" --file letters/letter | grep -E 'changed +17 B .* february'

	optiblk null damage disc.img --sectors "$(sector_with 'the second draft')" --kind corrupt
	optiblk check "$drive" --files >report || equal $? 4
	grep -x "/letters/letter: 2.0 KiB are damaged; it is whole at the mark 'unchanged' (point [0-9]*)" report
	nothing_attached

	plain_files
	echo 'on a pressed disc' >source/photos/note
	optiblk null eject "$drive"
	rm disc.img
	genisoimage -quiet -R -o disc.img source
	optiblk null damage disc.img --sectors "$(sector_with 'on a pressed disc')" --kind unreadable
	optiblk null load "$drive" disc.img
	optiblk check "$drive" --files --json >report || equal $? 4
	equal "$(jq -r '.files.damaged[].path' report)" /photos/note
}
