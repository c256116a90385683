# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The driver on drives that other people's programs emulate, all within the guest.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/lib.sh"

EMULATORS=/opt/emulators
PATH=$PATH:$EMULATORS/usr/bin:$EMULATORS/usr/sbin

# found_drive VENDOR: sets $drive to the optical drive of that maker.
found_drive() {
	local vendor
	vendor=$(grep -l "$1" /sys/block/sr*/device/vendor 2>/dev/null) || return
	drive=/dev/$(cut -d / -f 4 <<<"$vendor")
	udevadm settle
}

cdemu_is_gone() { ! grep -qs CDEmu /sys/block/sr*/device/vendor; }

# ext4 on $drive, through a detach.
round_trip() {
	noise 2M data
	mkdir mnt
	dev=$(optiblk attach "$drive")
	mkfs.ext4 -qF "$dev"
	mount "$dev" mnt
	cp data mnt
	umount mnt
	optiblk detach "$dev"
	dev=$(optiblk attach "$drive")
	mount -r "$dev" mnt
	cmp data mnt/data
	umount mnt
}

# Leaves no device on an emulator that is about to go.
release() {
	umount mnt 2>/dev/null || true
	[[ ! -v dev ]] || optiblk detach "$dev" || true
}

# Sets $drive to a DVD-RAM drive that lasts until the test ends.
start_tcmu_runner() {
	store=/sys/kernel/config/target/core/user_1/disc
	port=/sys/kernel/config/target/loopback/naa.5001405000000001/tpgt_1
	modprobe -a target_core_user tcm_loop
	truncate -s 64M disc
	mount -t tmpfs log /var/log
	tcmu-runner --handler-path "$EMULATORS/handlers" &>runner.log &
	daemon=$!
	trap 'release; rm -f "$port/lun/lun_0/disc"; rmdir "$port/lun/lun_0" "$port" "${port%/*}" "$store"
		kill "$daemon"; wait; umount /var/log; cat runner.log' EXIT
	eventually 30 grep -qs . /var/log/tcmu-runner.log
	mkdir -p "$store" "$port/lun/lun_0"
	echo "dev_config=fbo/$PWD/disc,dev_size=$((64 << 20)),hw_block_size=2048" >"$store/control"
	echo 1 >"$store/enable"
	echo naa.5001405000000002 >"$port/nexus"
	ln -s "$store" "$port/lun/lun_0/disc"
	eventually 30 found_drive LIO
}

test_mdt_on_tcmu_runners_dvd_ram() {
	start_tcmu_runner
	optiblk format "$drive" | grep 'an mdt volume of .* on this DVD-RAM'
	round_trip
}

test_log_on_cdemus_dvd_plus_r() {
	[[ -f $EMULATORS/vhba.ko ]] || skip "vhba does not build for this kernel"
	# It stays, since it reads freed memory as it is unloaded.
	insmod "$EMULATORS/vhba.ko"
	export DBUS_SESSION_BUS_ADDRESS=unix:path=$PWD/bus
	dbus-daemon --session --address "$DBUS_SESSION_BUS_ADDRESS" &
	bus=$!
	eventually 30 test -S bus
	cdemu-daemon --bus session --num-devices 1 --audio-driver null &>daemon.log &
	daemon=$!
	trap 'release; kill "$daemon"; wait "$daemon"; kill "$bus"; eventually 30 cdemu_is_gone' EXIT
	eventually 30 found_drive CDEmu
	gdbus call --session --dest net.sf.cdemu.CDEmuDaemon --object-path /Daemon \
		--method net.sf.cdemu.CDEmuDaemon.DeviceCreateBlank 0 "$PWD/disc.iso" \
		"{'writer-id': <'WRITER-ISO'>, 'medium-type': <'dvd+r'>}"
	# It cannot begin a second session.
	optiblk format "$drive" --size 64M --single-session | grep 'a log volume of .* on this DVD+R'
	round_trip
	optiblk detach "$dev"
	optiblk seal "$drive"
	dev=$(optiblk attach "$drive")
	is reason 'the disc is sealed'
}

test_tgts_dvd_plus_r_is_refused() {
	local target=iqn.2026-01.invalid.optiblk:disc
	modprobe iscsi_tcp
	busybox ip link set lo up
	touch disc
	tgtd --foreground --iscsi portal=127.0.0.1:3260 &
	daemon=$!
	trap 'echo 1 | tee /sys/class/iscsi_session/*/device/target*/*/delete; kill -KILL "$daemon"' EXIT
	eventually 30 tgtadm --mode target --op new --tid 1 --targetname "$target"
	tgtadm --mode logicalunit --op new --tid 1 --lun 1 --device-type cd --backing-store "$PWD/disc"
	tgtadm --mode target --op bind --tid 1 --initiator-address ALL
	iscsistart --initiatorname iqn.2026-01.invalid.optiblk:guest --targetname "$target" --tgpt 1 --address 127.0.0.1
	eventually 30 found_drive IET
	refused 'cannot read back an open track' optiblk format "$drive"
}
