# SPDX-License-Identifier: GPL-2.0

obj-m := optiblk.o optinull.o

sys-objects := rust/sys/lib.o rust/sys/worker_helpers.o rust/sys/block_helpers.o
sys-objects += rust/sys/power_helpers.o rust/sys/folio_helpers.o rust/sys/configfs_helpers.o
sys-objects += rust/sys/cdrom_helpers.o rust/sys/file_helpers.o rust/sys/scsi_host_helpers.o

optiblk-y := rust/optiblk/optiblk.o rust/core/lib.o $(sys-objects)
optinull-y := rust/optinull/optinull.o rust/sim/lib.o $(sys-objects)

# On top of the kernel's lints; Cargo.toml has the same.
rustflags-y := -Wclippy::cast_possible_truncation -Wclippy::needless_continue $(OPTIBLK_RUSTFLAGS)

# $(call library,FOLDER,FLAGS) builds rust/FOLDER/lib.rs as the crate optiblk_FOLDER.
define library
RUSTFLAGS_rust/$1/lib.o := --crate-name optiblk_$1 --emit=metadata=$(obj)/liboptiblk_$1.rmeta $2
endef

# $(call driver,NAME,FOLDERS) lets the module NAME use the libraries in FOLDERS.
define driver
RUSTFLAGS_rust/$1/$1.o := -Dunsafe_code -L $(obj) $(2:%=--extern optiblk_%)
$(obj)/rust/$1/$1.o: $(2:%=$(obj)/rust/%/lib.o)
endef

# Both modules link this crate, and Kbuild would put both their names into one shell word.
$(obj)/rust/sys/lib.o: private modfile := optiblk

# Kbuild injects the `no_std` that these crates also declare for Cargo.
portable := -Funsafe_code -Aunused_attributes -Aclippy::duplicated_attributes

$(eval $(call library,core,$(portable)))
$(eval $(call library,sim,$(portable)))
$(eval $(call library,sys,--cfg=linux_$(VERSION)_$(PATCHLEVEL)))
$(eval $(call driver,optiblk,core sys))
$(eval $(call driver,optinull,sim sys))
