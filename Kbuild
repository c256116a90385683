# SPDX-License-Identifier: GPL-2.0

# Outside the kernel's tree, no configuration chooses.
ifdef KBUILD_EXTMOD
CONFIG_BLK_DEV_OPTIBLK := m
CONFIG_SCSI_OPTINULL := m
endif

obj-$(CONFIG_BLK_DEV_OPTIBLK) += optiblk.o
obj-$(CONFIG_SCSI_OPTINULL) += optinull.o

# The lints of Cargo.toml apply on top of the kernel's. The source for DKMS has neither that file nor
# any need of them.
ifneq ($(wildcard $(src)/Cargo.toml),)
rustflags-y := $(shell awk -f $(src)/tools/testing/lint-flags.awk $(src)/Cargo.toml)
ifneq ($(.SHELLSTATUS),0)
$(error cannot read the lints of Cargo.toml)
endif
endif
rustflags-y += $(OPTIBLK_RUSTFLAGS)

# Kbuild injects the `no_std` that the portable crates also declare for Cargo. Their debug assertions
# are for the host tests, since a broken invariant must never panic a kernel.
portable := -Cdebug-assertions=n -Funsafe_code -Aunused_attributes -Aclippy::duplicated_attributes

# The Rust declarations of the C helpers. The kernel's bindings and rust/sys/ffi.rs have their types.
quiet_cmd_bindgen = BINDGEN $@
      cmd_bindgen = $(BINDGEN) $< -o $@ --allowlist-file '.*/helpers\.h' --no-recursive-allowlist \
	--blocklist-type '.*' --use-core --ctypes-prefix ::kernel::ffi --rust-target 1.85 \
	-- -nostdinc -fno-builtin -D__KERNEL__ $(LINUXINCLUDE)

targets += helpers_generated.rs
$(obj)/helpers_generated.rs: $(src)/rust/sys/helpers/helpers.h FORCE
	$(call if_changed,bindgen)

export OPTIBLK_HELPERS_RS := $(abspath $(obj)/helpers_generated.rs)

# $(call module,NAME,LIBRARY) links NAME.ko from its own crate, the portable crate optiblk_LIBRARY in
# rust/LIBRARY, the unsafe crate NAME_sys, and the C helpers of that crate.
define module
$1-y := rust/$1/$1.o rust/$2/lib.o rust/sys/$1_sys.o rust/sys/helpers/$1.o

RUSTFLAGS_rust/$1/$1.o := -Dunsafe_code -L $(obj) --extern optiblk_$2 --extern $1_sys
RUSTFLAGS_rust/$2/lib.o := --crate-name optiblk_$2 --emit=metadata=$(obj)/liboptiblk_$2.rmeta $(portable)
RUSTFLAGS_rust/sys/$1_sys.o := --emit=metadata=$(obj)/lib$1_sys.rmeta --cfg=linux_$(VERSION)_$(PATCHLEVEL)

$(obj)/rust/$1/$1.o: $(obj)/rust/$2/lib.o $(obj)/rust/sys/$1_sys.o
$(obj)/rust/sys/$1_sys.o: $(obj)/helpers_generated.rs
endef

$(eval $(call module,optiblk,core))
$(eval $(call module,optinull,sim))
