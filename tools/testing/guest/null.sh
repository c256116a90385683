# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The null drive, checked with programs that know only real drives.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

# bytes COUNT NUMBER: prints NUMBER as COUNT big-endian bytes in hexadecimal.
bytes() {
	local place
	for ((place = $1 - 1; place >= 0; place--)); do
		printf '%02x ' $((($2 >> 8 * place) & 255))
	done
}

# Prints the pass-through node of $drive. Opening /dev/srN would send commands of its own.
generic() {
	local nodes=("/sys/block/${drive##*/}/device/bsg/"*)
	echo "/dev/bsg/${nodes[0]##*/}"
}

# transfer OPCODE FLAGS LBA COUNT [OPTION]...: sends a 10-byte command to $drive.
transfer() {
	local cdb
	read -ra cdb <<<"$1 $2 $(bytes 4 "$3") 00 $(bytes 2 "$4") 00"
	sg_raw "${@:5}" "$(generic)" "${cdb[@]}"
}

# put LBA COUNT: writes sectors of ./data to the same addresses on the disc.
put() { transfer 2a 00 "$1" "$2" -s $(($2 * 2048)) -i data -k $(($1 * 2048)); }

# get LBA COUNT [FLAGS]: reads sectors into ./got, by default from the disc itself.
get() { transfer 28 "${3-08}" "$1" "$2" -r $(($2 * 2048)) -o got; }

# intact LBA COUNT [FLAGS]: the sectors read as they are in ./data.
intact() { get "$@" && cmp -n $(($2 * 2048)) -i 0:$(($1 * 2048)) got data; }

flush() { transfer 35 00 0 0; }

next_writable() {
	transfer 52 01 255 16 -r 16 -o got 2>/dev/null
	od -An -j 12 -t u4 --endian=big got | xargs
}

# burner [MEDIA [OPTION]...]: a blank disc in $drive, and 4 MiB in ./data to write to it.
burner() {
	drive_with "${1-dvd+r}" --size 64M "${@:2}"
	head -c 4M /dev/urandom >data
}

# milliseconds COMMAND...: prints how long the command takes.
milliseconds() {
	local started=${EPOCHREALTIME/./}
	"$@" >&2
	echo $(((${EPOCHREALTIME/./} - started) / 1000))
}

modelled_milliseconds() { drive_stat 'drive_seconds * 1000 | floor'; }

test_udev_sees_a_burner_and_its_disc() {
	burner bd-r
	equal "$(<"/sys/block/${drive##*/}/ro")" 0
	udevadm info "$drive" >properties
	grep -q ID_CDROM_MEDIA_BD_R=1 properties
	grep -q ID_CDROM_MEDIA_STATE=blank properties
	optiblk null eject "$drive"
	refused 'no medium' dd if="$drive" of=/dev/null
}

test_write_once_rules_are_enforced() {
	burner
	refused 'out of range' get 0 1
	sg_dd if=data of="$drive" blk_sgio=1 bs=2048 bpt=512 count=2048
	flush
	refused 'invalid address for write' put 0 16
	refused 'invalid address for write' put 16 16
	equal "$(drive_stat violations)" 2
	equal "$(drive_stat sectors_written) $(drive_stat flushes)" "2048 1"
	sg_dd if="$drive" of=copy blk_sgio=1 bs=2048 bpt=512 count=2048
	cmp data copy
	cmp -n 4M data disc.img
}

test_each_kind_of_damage() {
	burner
	optiblk null eject "$drive"
	optiblk null damage disc.img --sectors 40 --kind unwritable
	optiblk null damage disc.img --sectors 50,52-53 --kind weak
	optiblk null load "$drive" disc.img
	put 0 64
	refused 'write error' flush
	equal "$(next_writable)" 48
	refused 'unrecovered read' get 32 1
	put 48 16
	flush
	intact 48 16 00
	refused 'unrecovered read' get 53 1
	intact 51 1

	optiblk null damage disc.img --sectors 3 --kind unreadable
	optiblk null damage disc.img --sectors 9 --kind corrupt
	refused 'unrecovered read' get 3 1 00
	get 9 1
	! cmp -sn 2048 -i 0:$((9 * 2048)) got data || fail "a corrupt sector read right"
	intact 10 22
	equal "$(drive_stat violations)" 0
}

test_defects_follow_the_rate() {
	burner dvd+r --defect-rate 100% --seed 5
	put 0 16
	! (flush && intact 0 16) || fail "a defective block read back"
}

test_a_damaged_pressed_disc_fails_only_there() {
	player
	optiblk null damage data --sectors 1000 --kind unreadable
	refused 'error reading' dd if="$drive" of=got bs=2048 skip=1000 count=1 iflag=direct
	intact 1001 16
	refused 'cannot write medium' put 0 16
}

test_a_power_cut_lasts_until_the_next_load() {
	burner
	put 0 32
	optiblk null fault "$drive" power-cut --after 1
	flush
	refused 'communication failure' put 32 32
	refused 'communication failure' get 0 1
	optiblk null load "$drive" disc.img
	intact 0 32
	equal "$(next_writable)" 32
}

test_a_reset_drops_the_buffer() {
	burner
	put 0 32
	optiblk null fault "$drive" reset
	refused 'reset occurred' flush
	equal "$(next_writable)" 0
	put 0 32
	sg_reset --device --no-esc "$drive"
	# The SCSI layer swallows the unit attention of a reset that it asked for.
	equal "$(next_writable)" 0
}

test_an_underrun_loses_nothing() {
	burner
	put 0 40
	optiblk null fault "$drive" underrun
	equal "$(drive_stat sectors_written)" 32
	put 40 24
	intact 0 64
}

test_a_hung_command_times_out() {
	player
	optiblk null fault "$drive" hang
	refused 'DID_TIME_OUT' transfer 28 00 0 1 -r 2048 -t 1
	intact 0 16
}

test_timing_takes_the_modelled_time() {
	local folder factor before took modelled
	player --timing real
	folder=$(dirname /sys/kernel/config/optinull/*/timing)
	equal "$(<"$folder/timing")" real
	for factor in 1 2; do
		before=$(modelled_milliseconds)
		took=$(milliseconds sg_dd if="$drive" of=/dev/null blk_sgio=1 bs=2048 iflag=fua count=2048)
		modelled=$(($(modelled_milliseconds) - before))
		holds "$modelled > 1300 && $modelled < 1500"
		holds "$took >= $modelled * $factor && $took < $modelled * $factor + 3000"
		echo 2.0 >"$folder/timing"
	done
}

test_a_slow_command_can_be_aborted() {
	player
	echo 1000 >"$(echo /sys/kernel/config/optinull/*/timing)"
	refused 'DID_TIME_OUT' transfer 28 08 0 512 -r 1m -t 1
	echo off >"$(echo /sys/kernel/config/optinull/*/timing)"
	intact 100 16
}

test_removal_ends_a_hung_command_and_a_busy_reader() {
	local reader
	player
	exec 3<"$drive"
	optiblk null fault "$drive" hang
	cat <&3 >/dev/null &
	reader=$!
	sleep 0.5
	holds "$(milliseconds optiblk null remove "$drive") < 10000"
	! wait "$reader" || fail "read a drive that is gone"
	refused 'in use' rmmod optinull
	exec 3<&-

	player --timing real
	cat "$drive" >/dev/null &
	reader=$!
	sleep 0.5
	optiblk null remove "$drive"
	wait "$reader" || true
	eventually 10 rmmod optinull
	[[ ! -e $drive ]]
}

test_drives_work_side_by_side_with_images_on_ext4() {
	local name drives=() burners=()
	modprobe loop
	truncate -s 64M volume
	mkfs.ext4 -q volume
	mkdir mnt
	mount volume mnt
	head -c 4M /dev/urandom >data
	for name in 0 1 2; do
		optiblk null blank "mnt/$name" --media bd-r
		drives+=("$(optiblk null add)")
		optiblk null load "${drives[name]}" "mnt/$name"
	done
	for drive in "${drives[@]}"; do
		(sg_dd if=data of="$drive" blk_sgio=1 bs=2048 count=2048 && flush) &
		burners+=($!)
	done
	for name in 0 1 2; do
		wait "${burners[name]}"
		optiblk null remove "${drives[name]}"
		cmp -n 4M data "mnt/$name"
	done
	umount mnt
}

test_a_shell_is_enough() {
	local folder=/sys/kernel/config/optinull/mine
	head -c 64K /dev/urandom >data
	mkdir "$folder"
	echo data >"$folder/image"
	equal "$(<"$folder/image")" "$PWD/data"
	eventually 10 compgen -G "/sys/bus/scsi/devices/$(<"$folder/address")/block/sr*"
	cmp data "/dev/$(ls "/sys/bus/scsi/devices/$(<"$folder/address")/block")"

	mkfifo fifo
	while IFS='|' read -r attribute value cause; do
		! echo "$value" >"$folder/$attribute" || fail "$attribute took '$value'"
		grep "$cause" "$folder/error"
	done <<-END
		image|missing|ENOENT
		image|fifo|not a regular file
		timing|-1|off, real or a factor
		fault|fire|unknown fault
		fault|hang soon|number of commands
		damage|weak 32|last sector is 31
		damage|weak|A or A-B
	END
	refused 'not permitted' setpriv --bounding-set -sys_admin tee "$folder/eject" <<<1
	refused 'not permitted' setpriv --bounding-set -sys_admin mkdir "$folder-too"
	echo 1 >"$folder/eject"
	equal "$(cat "$folder/image" "$folder/error")" ""
	rmdir "$folder"
}

test_the_tool_names_each_mistake() {
	local other
	burner
	other=$(optiblk null add)
	cp disc.img before.img
	refused 'exists; use --force' optiblk null blank disc.img --media bd-r
	refused "loaded in $drive" optiblk null blank disc.img --media bd-r --force
	refused "loaded in $drive" optiblk null load "$other" disc.img
	refused 'last sector is 32767' optiblk null damage disc.img --sectors 1,32768 --kind weak
	cmp disc.img before.img
	refused 'loaded in' optiblk null sessions disc.img --starts 0,16
	refused 'has a trailer already' optiblk null sessions before.img --starts 0,16
	refused 'in order, within the disc' optiblk null sessions data --starts 0,2048
	refused 'unknown medium; use cd-r, ' optiblk null blank new.img --media hd-dvd
	refused 'holds from 32.0 KiB to 4.4 GiB' optiblk null blank new.img --media dvd+r --size 5G
	refused 'not a null drive' optiblk null load disc.img "$drive"
	refused 'no such file' optiblk null load "$other" new.img
	refused 'off, real or a factor' optiblk null add --timing fast
	equal "$(find /sys/kernel/config/optinull/* -maxdepth 0 | wc -l)" 2
	optiblk null blank before.img --media bd-r --size 1M --force
	holds "$(stat -c %s before.img) < 2 << 20"
}

test_a_full_or_read_only_file_system_is_reported() {
	mkdir mnt
	mount -t tmpfs -o size=64k tmp mnt
	head -c 1M /dev/urandom >data
	optiblk null blank mnt/disc.img --media dvd+r
	drive=$(optiblk null add)
	optiblk null load "$drive" mnt/disc.img
	put 0 512
	refused 'internal target failure' flush
	dmesg | grep 'optinull: .*ENOSPC'
	optiblk null eject "$drive"
	mount -o remount,ro mnt
	refused 'must be writable' optiblk null load "$drive" mnt/disc.img
}
