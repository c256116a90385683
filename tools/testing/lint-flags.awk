# SPDX-License-Identifier: GPL-2.0
# Prints the workspace's lints as options of rustc, for Kbuild. Fails on a line that it cannot read.
#
# Usage: awk -f tools/testing/lint-flags.awk Cargo.toml

/^\[/ {
	in_lints = $0 ~ /^\[workspace\.lints\.[a-z]+\]$/
	split($0, table, /[].]/)
	tool = table[3] == "rust" ? "" : table[3] "::"
	next
}

# Kbuild sets unsafe_code for each crate, since those in rust/sys need unsafe code.
!in_lints || /^(#|$)/ || $1 == "unsafe_code" { next }

$2 == "=" && match($0, /"(allow|warn|deny|forbid)"/) {
	print "--" substr($0, RSTART + 1, RLENGTH - 2) "=" tool $1
	found++
	next
}

{ unreadable++ }

END { exit (unreadable || !found) }
