# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Backups over several discs, the catalogue, and restores. The source is ./home, and disc N is ./discN.img.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

export OPTIBLK_CATALOG=$PWD/catalog/discs.sqlite
discs=0

put_in() { optiblk null load "$drive" "disc$1.img"; }

# blank_disc [MEDIA]
blank_disc() {
	[[ -v drive ]] || drive=$(optiblk null add)
	discs=$((discs + 1))
	optiblk null blank "disc$discs.img" --media "${1-bd-r}" --size 64M --defect-rate 0.003 --seed "$discs"
	put_in "$discs"
}

# status_of COMMAND...: prints its exit status, and leaves its output in ./said.
status_of() {
	local status=0
	"$@" </dev/null &>said || status=$?
	cat said >&2
	echo $status
}

backup() { optiblk backup home "$drive" --set photos "$@" </dev/null; }

# Runs the backup to its end, with as many blank discs as it asks for.
backup_all() {
	local status
	while status=$(status_of backup) && ((status == 3 && discs < 9)); do
		grep -q 'put a blank disc in' said
		blank_disc
	done
	equal "$status" 0
}

# restore_from 'DISC...' FOLDER [OPTION]...: offers these discs in turn, until the restore needs no more.
restore_from() {
	local disc status
	for disc in $1; do
		put_in "$disc"
		status=$(status_of optiblk restore "$drive" "$2" --set photos "${@:3}")
		((status == 3)) || break
		grep -qE "put (the disc|any of the discs) 'photos [0-9]'" said
	done
	equal "$status" 0
}

# listing FOLDER: prints all that a restore has to get right.
listing() { (cd "$1" && find . -mindepth 1 -printf '%p %y %m %U:%G %T@ %l\n' | sort && find . -type f -exec cksum {} + | sort); }

# Restores the newest run from all discs, and compares that with the source.
restores_home() {
	rm -rf back
	restore_from "$(seq "$discs")" back
	diff <(listing home) <(listing back)
}

# The bytes that have been written to the volume in the drive.
written() { member written_bytes optiblk status "$drive" --json; }

# on_plain_mount DISC COMMAND...: runs the command while ./udf shows the disc as any computer sees it.
on_plain_mount() {
	put_in "$1"
	mkdir -p udf
	mount -r -t udf "$drive" udf
	"${@:2}"
	umount udf
}

gather() { find udf -maxdepth 1 -type f -exec cp -t gathered {} +; }

test_three_runs_over_several_discs_are_restored_from_shuffled_discs_without_the_catalogue() {
	local number run
	mkdir -p home/{2026,empty} gathered
	cp -a /src/rust/core/{layout,cache} /src/Documentation home
	for number in {1..12}; do
		noise $((number * 400))K "home/2026/$number.jpg"
	done
	noise 40M home/film
	ln -s 2026/1.jpg home/newest
	chown -h 1000:100 home/2026 home/2026/2.jpg home/newest
	blank_disc
	backup --dry-run | tee estimate
	[[ ! -e $OPTIBLK_CATALOG ]]
	equal "$(status_of backup)" 3
	grep -A 3 'photos 1 is full and sealed. Write on its sleeve' said
	refused 'run 1 is unfinished' optiblk restore "$drive" early --set photos
	backup_all
	grep "they take $discs blank disc" estimate
	listing home >run1

	mv home/2026 home/last-year
	rm -r home/cache home/last-year/3.jpg
	echo more >>home/Documentation/design.md
	noise 20M home/second-film
	backup_all
	listing home >run2

	rm -r home/film home/layout/mdt
	echo 'a file in the place of a folder' >home/layout/mdt
	mkdir home/film
	echo again >>home/Documentation/design.md
	chmod 600 home/last-year/4.jpg
	noise 9M home/film/third
	backup_all
	listing home >run3
	holds "$discs >= 4"
	backup | grep 'nothing new'

	rm -r catalog
	refused 'catalog add' optiblk restore "$drive" back --set photos
	optiblk catalog add "$drive" | grep "has 3 run(s) on $discs disc(s)"
	for run in 1 2 3; do
		restore_from "$(seq "$discs" | shuf --random-source="home/last-year/1$((run - 1)).jpg")" "back$run" --at $run
		diff "run$run" <(listing "back$run")
	done
	equal "$(optiblk find design.md --json | jq -c 'map([.run, .replaced_in_run])')" '[[1,2],[2,3],[3,null]]'
	restore_from "$(seq "$discs")" some --path ./last-year/5.jpg --path Documentation/ --at now
	equal "$(cd some && echo ./* last-year/*)" './Documentation ./last-year last-year/5.jpg'

	for number in $(seq "$discs"); do
		on_plain_mount "$number" gather
	done
	cat gathered/film.*.part-* | cmp - back1/film
	cmp gathered/second-film home/second-film
	equal "$(find gathered -name '*.part-*' ! -name 'film.*')" ''
}

test_a_move_costs_no_data_and_an_edit_about_what_has_changed() {
	local before
	mkdir -p home/photos
	noise 8M home/mailbox
	noise 2M home/photos/a.jpg
	noise 2M home/photos/b.jpg
	blank_disc
	backup
	cp -a home first
	before=$(written)

	noise 10K more
	cat more >>home/mailbox
	mv home/photos home/holiday
	cp home/holiday/a.jpg home/copy.jpg
	backup
	holds "$(written) - $before < 256 * 1024"
	on_plain_mount 1 diff -r -x '.optiblk*' -x lost+found home udf
	equal "$(member uncovered_bytes optiblk status "$drive" --json)" 0

	# An edit of one of two equal files leaves the other alone.
	dd if=more of=home/copy.jpg conv=notrunc status=none
	backup
	on_plain_mount 1 diff -r -x '.optiblk*' -x lost+found home udf
	restores_home
	restore_from 1 old --at 1
	diff -r first old

	# The disc has no room to overwrite all of this file twice more.
	for _ in 1 2 3; do
		noise 8M home/mailbox
		backup_all
	done
	equal "$discs" 2
	restores_home
}

# The drive counts its commands over a whole backup, and each later attempt loses power after a share of them.
test_after_a_power_cut_at_any_stage_the_next_run_completes_the_set() {
	local all share number
	mkdir home
	for number in 1 2 3; do
		noise 1M "home/$number"
	done
	blank_disc
	all=$(drive_stat commands)
	backup
	all=$(($(drive_stat commands) - all))
	for share in 2 9 25 42 58 70 82 94; do
		rm -r catalog disc1.img
		discs=0
		blank_disc
		optiblk null fault "$drive" power-cut --after $((all * share / 100))
		[[ $(status_of backup) == [15] ]]
		put_in 1
		if optiblk find '*' &>/dev/null; then
			restores_home
		fi
		backup
		restores_home
		on_plain_mount 1 diff -r -x '.optiblk*' -x lost+found home udf
	done
}

# kill_backup_after SECTORS: kills a backup once the drive has written that many more sectors.
kill_backup_after() {
	local process limit=$(($(drive_stat sectors_written) + $1))
	echo 10 | tee /sys/kernel/config/optinull/*/timing >/dev/null
	optiblk backup home "$drive" --set photos </dev/null &
	process=$!
	until (($(drive_stat sectors_written) >= limit)); do
		kill -0 $process
	done
	kill -KILL $process
	echo off | tee /sys/kernel/config/optinull/*/timing >/dev/null
	wait $process || true
}

test_a_killed_backup_is_continued_without_burning_its_files_again() {
	local number
	mkdir home
	noise 1M home/mailbox
	blank_disc
	backup
	cp -a home first
	noise 1M home/mailbox
	for number in {1..6}; do
		noise 4M "home/z$number"
	done
	kill_backup_after 1000
	equal "$(status_of optiblk find z1)" 1

	# What the killed run has overwritten or added must not show as saved.
	cp -a first/mailbox home
	rm home/z1
	backup
	equal "$discs" 1
	holds "$(written) < 30 * 1024 * 1024"
	on_plain_mount 1 diff -r -x '.optiblk*' -x lost+found -x mailbox home udf
	on_plain_mount 1 eval '[[ ! -e udf/mailbox ]] || cmp udf/mailbox home/mailbox'
	restores_home
	nothing_attached
}

test_a_file_that_changes_while_it_is_read_is_named_and_saved_by_the_next_run() {
	local changer
	mkdir home
	noise 12M home/busy
	echo calm >home/calm
	blank_disc
	python3 -c '
import os
file = os.open("home/busy", os.O_WRONLY)
open("changing", "w").close()
while True:
    os.pwrite(file, os.urandom(8), 5)' &
	changer=$!
	eventually 60 test -e changing
	equal "$(status_of backup)" 1
	kill $changer
	grep 'busy is not saved: it has changed while it was read' said
	equal "$(optiblk find '*' --json | jq -c 'map(.path)')" '["calm"]'
	backup
	restores_home
}

test_no_disc_is_used_up_for_a_duplicate_an_unmounted_source_or_a_split_file_that_keeps_changing() {
	mkdir home
	noise 20M home/film
	blank_disc
	backup
	cp home/film home/again
	backup
	mv home away
	mkdir home
	refused 'is its disk mounted' backup
	mv away/* home

	noise 40M home/image
	equal "$(status_of backup)" 3
	echo more >>home/image
	blank_disc
	refused 'image is not saved: it has changed since this run saved its first part' backup
	backup_all
	equal "$discs" 3
	restores_home
}

test_a_file_that_has_rotted_fails_the_restore_and_the_others_come_back() {
	local offset
	mkdir home
	{ echo needle-in-this-file && head -c 200K /dev/urandom; } >home/rotten
	noise 1M home/a-sound
	blank_disc
	backup
	optiblk null eject "$drive"
	offset=$(grep -aob needle-in-this-file disc1.img | sed -n '1s/:.*//p')
	optiblk null damage disc1.img --kind unreadable --sectors $((offset / 2048 + 40))
	put_in 1
	refused "rotten is not restored: no disc has a readable copy" optiblk restore "$drive" back --set photos
	equal "$(ls -A back)" a-sound
	optiblk repair "$drive"
	restores_home
}

test_a_wrong_disc_is_refused_and_not_written() {
	local before
	mkdir home
	echo letter >home/file
	blank_disc
	optiblk backup home "$drive" --set other
	before=$(drive_stat sectors_written)
	refused "this disc \('other 1'\) holds data and does not belong to the set 'photos'" backup
	optiblk null load "$drive" /usr/lib/ipxe/ipxe.iso
	refused 'does not belong' backup
	blank_disc dvd+rw
	refused 'a backup needs a CD-R' backup
	optiblk null eject "$drive"
	equal "$(status_of backup) $(drive_stat sectors_written)" "3 $before"

	blank_disc
	backup
	on_plain_mount 3 eval '! grep -r other udf/.optiblk-backup'
	put_in 1
	equal "$(status_of optiblk restore "$drive" back --set photos)" 3
	grep "put the disc 'photos 1'" said

	# A set of the same name in another catalogue is another set.
	blank_disc
	OPTIBLK_CATALOG=$PWD/second backup
	refused 'another set that is named' backup
}

test_any_name_survives_and_stays_text() {
	local name
	mkdir -p home/.optiblk-backup
	for name in 'a b' $'new\nline' "it's \"so\"; DROP TABLE entries; --" $'\e[2J' $'\xff\xfe' '\x41' -rf '*' .optiblk-backup/catalog-000001.jsonl; do
		echo "$name" >"home/$name"
	done
	ln -s $'\xff\xfe' home/link
	mkfifo home/pipe
	blank_disc
	backup 2>said
	grep 'pipe is left out' said
	rm home/pipe
	rm -r catalog
	optiblk catalog add "$drive"
	restores_home
	optiblk find '' >found
	equal "$(wc -l <found) $(LC_ALL=C grep -c '[^ -~]' found || true)" '9 0'
	equal "$(optiblk find $'w\nl' --json | jq -r '.[].path')" 'new\x0aline'
	restore_from 1 one --path '\xff\xfe'
	cmp one/$'\xff\xfe' home/$'\xff\xfe'

	echo mine >'back/a b'
	chmod 777 back/-rf
	refused 'a b is not restored: another file has its name' optiblk restore "$drive" back --set photos
	equal "$(<'back/a b')" mine
	optiblk restore "$drive" back --set photos --overwrite
	diff <(listing home) <(listing back)
}

test_the_catalogue_lists_checks_indexes_foreign_discs_and_has_a_lost_disc_saved_again() {
	mkdir -p home shelf/Taxes
	noise 1M home/kept
	noise 1M home/gone
	blank_disc
	backup
	rm home/gone
	optiblk check "$drive"
	optiblk catalog | grep -E "^photos 1 +open .* $(date +%F): sound$"
	python3 -c "import sqlite3; sqlite3.connect('$OPTIBLK_CATALOG', autocommit=True).execute('UPDATE discs SET checked_time = checked_time - 1100 * 86400')"
	optiblk catalog | grep 'unchecked for three years'

	optiblk catalog lost 'photos 1'
	refused 'declared lost' backup
	blank_disc
	backup
	rm -r catalog
	optiblk catalog add "$drive"
	equal "$(optiblk catalog --json | jq -c 'map([.state, .lost])')" '[["open",true],["open",false]]'
	restore_from 2 back
	diff -r home back
	optiblk find gone | grep '^photos 1 (lost) .*in run 1'

	echo sum >shelf/Taxes/2009.pdf
	genisoimage -quiet -R -V PAPERS -o shelf.iso shelf
	optiblk null load "$drive" shelf.iso
	optiblk catalog add "$drive"
	optiblk catalog add "$drive" | grep "indexed 1 file(s) as 'PAPERS'"
	optiblk check "$drive"
	optiblk null eject "$drive"
	equal "$(optiblk find 'taxes/*.PDF' --json | jq -c 'map([.path, .size_bytes, .discs[].label])')" '[["Taxes/2009.pdf",4,"PAPERS"]]'
	equal "$(optiblk catalog --json | jq -c 'map([.label, .check_result])')" '[["photos 1","sound"],["photos 2",null],["PAPERS","sound"]]'
}

test_on_a_terminal_and_without_the_module_a_full_disc_is_ejected_and_the_next_asked_for() {
	local process
	rmmod optiblk
	mkdir home
	noise 20M home/first
	noise 20M home/second
	blank_disc
	mkfifo keys
	exec 3<>keys
	script -qefc "optiblk backup home $drive --set photos" screen <keys >/dev/null &
	process=$!
	eventually 300 grep -qs 'put a blank disc in .* and press Enter' screen
	equal "$(member medium optiblk probe "$drive" --json)" null
	blank_disc
	echo >&3
	wait $process
	restores_home
}
