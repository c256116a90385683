# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Reading what the driver has written, without the driver.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# The tool, for a user who has no privilege.
user() { setpriv --reuid 65534 --regid 65534 --clear-groups optiblk "$@"; }

# exits STATUS COMMAND...
exits() {
	local status=0
	"${@:2}" || status=$?
	equal "$status" "$1"
}

# filled MEDIA [OPTION]...: a detached volume of 8 MiB in $drive, with ./data at 1 MiB, and ./whole.
filled() {
	next_disc "$1" --size 64M
	optiblk format "$drive" --size 8M "${@:2}"
	dev=$(optiblk attach "$drive")
	noise 2M data
	store data seek=1 conv=fsync
	cat "$dev" >whole
	optiblk detach "$dev"
}

# position FILE OFFSET: the sector of the file that has the bytes of ./data from that offset.
position() { python3 -c 'import sys; print(open(sys.argv[1], "rb").read().index(open("data", "rb").read()[int(sys.argv[2]):][:64]) // 2048)' "$@"; }

test_a_user_who_can_only_read_gets_every_layout_from_a_drive_and_an_image() {
	local media target
	chmod 777 .
	for media in dvd+r cd-r worm dvd+rw; do
		filled "$media"
		rmmod optiblk
		udevadm settle
		chmod 444 "$drive" disc.img
		for target in "$drive" disc.img; do
			equal "$(user status "$target" --json | jq '.live_bytes / 1048576 | floor')" 2
			user check "$target"
			rm -f out
			user export "$target" out
			cmp out whole
			holds "$(stat -c '%b * %B' out) < 3 << 20"
		done
		[[ $media != *[-+]r ]] || equal "$(user history "$drive" --json | jq -c 'map(.written_bytes)')" '[2097152]'
		user export "$drive" - | cmp - whole
		insmod /src/build/modules/optiblk.ko
	done
	optiblk null load "$drive" data
	optiblk export "$drive" - | cmp - data
}

test_nothing_is_overwritten_unasked_or_read_under_a_writer() {
	truncate -s 32M image other
	optiblk format image --size 8M
	echo precious >out
	refused 'it exists; use --force' optiblk export image out
	refused 'no earlier map' optiblk map image --svg out
	equal "$(<out)" precious
	ln -s image link
	refused 'the target itself' optiblk export image link --force
	refused 'no point yet' optiblk export image out --force --at 1
	equal "$(<out)" precious
	optiblk export image out --force
	cmp out <(head -c 8M /dev/zero)

	dev=$(optiblk attach image)
	noise 1M data
	store data conv=fsync
	refused 'attached for writing as' optiblk export image new
	refused 'name its target' optiblk check "$dev"
	refused 'in use by /dev/optiblk' user check image
	optiblk format other
	user check other
	refused 'in use: attached as' optiblk export other image --force
	optiblk detach "$dev"

	noise 9M noise
	cp noise /dev/vda
	refused 'it exists' optiblk export image /dev/vda
	optiblk export image /dev/vda --force
	cmp -n 8M /dev/vda <(cat data /dev/zero)
}

test_damage_is_listed_saved_around_and_told_by_the_exit_status() {
	local at
	filled dvd+r
	exits 16 optiblk check
	exits 8 optiblk check missing
	at=$(position disc.img $((100 * 2048)))
	optiblk null eject "$drive"
	optiblk null damage disc.img --sectors "$at-$((at + 1))" --kind unreadable
	optiblk null damage disc.img --sectors "$((at + 50))" --kind corrupt
	optiblk null load "$drive" disc.img
	exits 4 optiblk check "$drive" --json >report
	equal "$(jq -c '[.sound, .damaged, .unreadable[0].first]' report)" '[false,[{"first":612,"last":613},{"first":662,"last":662}],'"$at]"
	refused '612-613 662' optiblk export "$drive" out
	dd if=/dev/zero of=whole bs=2K seek=612 count=2 conv=notrunc status=none
	dd if=/dev/zero of=whole bs=2K seek=662 count=1 conv=notrunc status=none
	cmp out whole
}

test_a_truncated_image_without_checkpoints_gives_what_it_has() {
	truncate -s 64M image
	optiblk format image --size 32M
	dev=$(optiblk attach image --buffer 2M)
	noise 24M data
	store data conv=fsync
	optiblk detach "$dev"
	python3 - <<'PYTHON'
image = bytearray(open("image", "rb").read())
lost = [at for at in range(0, len(image), 2048) if image.startswith(b"OPTIBLKM", at + 2008)]
assert len(lost) >= 2
for at in lost:
    image[at : at + 2048] = bytes(2048)
open("image", "wb").write(image)
PYTHON
	optiblk export image out
	cmp -n 24M out data
	exits 4 optiblk check image
	truncate -s 20M image
	refused truncated optiblk export image part
	cmp -n 18M part data
}

test_the_map_shows_a_scratch_where_it_is_and_names_stay_text() {
	drive_with dvd+r --size 64M
	optiblk format "$drive" --label '<b>&amp;"'
	dev=$(optiblk attach "$drive")
	noise 20M data
	store data conv=fsync
	optiblk mark "$dev" $'</text><script/>\u202e'
	optiblk mark "$dev" true
	store data conv=fsync count=5
	equal "$(optiblk history "$dev" --json | jq -c '[.[].name // empty]')" $'["</text><script/>\u202e","true"]'
	optiblk history "$dev" | grep -F '</text><script/>\u{202e}'
	optiblk detach "$dev"
	optiblk null eject "$drive"
	optiblk null damage disc.img --scratch 34
	optiblk map disc.img --svg map.svg >drawn
	optiblk map disc.img --svg map.svg --quick | grep 'was not read'
	optiblk map disc.img --svg map.svg >/dev/null
	grep -E '^# live +20.0 MiB' drawn
	python3 - <<'PYTHON'
import re
from xml.etree import ElementTree
rows = open("drawn").read().split("\n")[2:33]
marked = [(row, column) for row, line in enumerate(rows) for column, letter in enumerate(line) if letter == "X"]
assert len(marked) > 5 and all(row < 11 and 24 < column < 38 for row, column in marked), marked
picture = ElementTree.parse("map.svg").getroot()
texts = [element.text for element in picture.iter() if element.text and element.text.strip()]
assert '<b>&amp;": log on DVD+R' in texts and "</text><script/>\\u{202e} (point 2)" in texts, texts
arcs = "".join(path.get("d") for path in picture.iter() if path.get("class") == "unreadable")
starts = [(float(x), float(y)) for x, y in re.findall(r"M(\S+) ([^A]+)A", arcs)]
assert len(starts) > 20 and all(abs(x) < 12 and y < -22 for x, y in starts), starts
PYTHON
}
