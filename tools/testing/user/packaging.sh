# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# What the packages have beside the tool and the modules.
# shellcheck source=tools/testing/guest/lib.sh
. "${BASH_SOURCE%/*}/../guest/lib.sh"

test_manual_pages_and_completions_have_every_command() {
	local command commands
	optiblk manuals pages
	commands=$(optiblk --help | sed -n 's/^  \([a-z]\+\) .*/\1/p')
	equal "$(head -n 2 <<<"$commands" | xargs)" 'format status'
	optiblk --help | grep 'mount -t optiblk'
	equal "$(grep -L 'SEE ALSO' pages/*)$(grep -LzP 'EXAMPLES\n\.nf\n[^.]' pages/*)" ''
	grep -A 1 SYNOPSIS pages/optiblk-format.8 | grep -F 'parity\fR \fIPERCENT'
	for command in $commands; do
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
	local good=(RUST=y MODULES=y BLOCK=y CONFIGFS_FS=m SCSI=m XXHASH=y BLOCK_HOLDER_DEPRECATED=y 'RUSTC_VERSION_TEXT="rustc 1.85.1 (a)"')
	mkdir bin
	export PATH=$PWD/bin:$PATH
	printf '#!/bin/sh\necho "rustc 1.99.1 (b)"' | install /dev/stdin bin/rustc
	refused 'apt install linux-headers-7.3.4-amd64' /src/tools/packaging/check-kernel /lib/modules/7.3.4-amd64/build
	refused 'without CONFIG_RUST;.*trixie-backports linux-image-amd64' headers 6.12.1-amd64 "${good[@]:1}"
	refused 'without CONFIG_CONFIGFS_FS CONFIG_SCSI CONFIG_XXHASH CONFIG_BLOCK_HOLDER_DEPRECATED;' headers 7.3.1-own "${good[@]:0:3}"
	refused 'older than 7.2' headers 6.19.1-amd64 "${good[@]}"
	refused "is 'rustc 1.99.1 \(b\)': apt install 'rustc=1.85.1" headers 7.10.1-amd64 "${good[@]}"
	sed -i 's/1.99.1 (b)/1.85.1 (a)/' bin/rustc
	refused 'make modules_prepare' headers 7.2.9-amd64 "${good[@]}"
	# shellcheck disable=SC2016
	printf '#!/bin/sh\ncase $4 in *headers*) echo installed 7.2.9-1 ;; *) echo installed 7.2.12-1 ;; esac' | install /dev/stdin bin/dpkg-query
	refused 'apt install linux-source-7.2=7.2.9-1' headers 7.2.9-amd64 "${good[@]}"
	install -D /dev/null modules/7.2.9-amd64/build/rust/libkernel.rmeta
	BINDGEN=./missing refused 'apt install bindgen' headers 7.2.9-amd64 "${good[@]}"
	headers 7.2.9-amd64 "${good[@]}"
}
