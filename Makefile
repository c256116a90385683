# SPDX-License-Identifier: GPL-2.0
#
# With KDIR set, targets use that kernel and the tools on PATH. Without it, most set up the build
# root and run again inside it, where KDIR is set.

MAKEFLAGS += --no-print-directory
JOBS := $(shell nproc)
BUILD := $(CURDIR)/build
# mount(8) and DKMS look nowhere else.
PREFIX ?= /usr
# A terminal is shown what is being built.
QUIET := $(if $(MAKE_TERMERR),,--quiet)
export CARGO_TARGET_DIR := $(BUILD)/cargo

.PHONY: modules kernel tool all debug setup lint check format test test-debug fuzz soak crash demo bench
.PHONY: deb test-install test-in-tree install uninstall clean help

ifdef KDIR

# $(call kbuild,FOLDER[,KERNEL]) runs Kbuild with its output in build/FOLDER.
kbuild = mkdir -p $(BUILD)/$1 && $(MAKE) $(if $(QUIET),-s) -j$(JOBS) -C $(or $2,$(PREPARED)) M=$(CURDIR) MO=$(BUILD)/$1 \
	$(if $(wildcard $(PREPARED)/vmlinux),,CONFIG_DEBUG_INFO_BTF_MODULES=)
PREPARED := $(if $(wildcard $(KDIR)/rust/libkernel.rmeta),$(KDIR),$(BUILD)/kernel/build)
DEBUG := /opt/kernel/debug
KERNEL_CRATES = $(wildcard rust/*/opti*.rs)
SCRIPTS = $(shell grep -rlE '^\#(!/bin/(ba)?sh| shellcheck shell=)' $(wildcard .ci samples tools))

modules: kernel ## Build the kernel modules into build/modules (the default)
	@$(call kbuild,modules) modules

kernel:
	@tools/packaging/check-kernel $(KDIR)
	@[ $(PREPARED) = $(KDIR) ] || tools/packaging/prepare-kernel $(KDIR) $(BUILD)/kernel

tool: ## Build the optiblk tool into build/cargo/debug
	@cargo build $(QUIET) --locked --package optiblk

all: modules tool ## Build both

debug: all ## Also build the modules for the debug kernel, into build/debug
	@$(call kbuild,debug,$(DEBUG)/build) LLVM=$(file <$(DEBUG)/llvm) modules

lint: kernel ## Run rustfmt, clippy, shellcheck, ruff and mypy, and check layers and stack frames and what each module links
	cargo fmt --all --check
	rustfmt --edition 2021 --check $(KERNEL_CRATES)
	tools/testing/layers.py rust/core
	cargo clippy $(QUIET) --locked --workspace --all-targets -- -D warnings
	$(call kbuild,clippy) CLIPPY=1 OPTIBLK_RUSTFLAGS=-Dwarnings KCFLAGS=-Werror \
		CONFIG_OBJTOOL_WERROR=y modules
	tools/testing/frames 2048 $(BUILD)/clippy/*.ko
	tools/testing/linkage $(BUILD)/clippy
	shellcheck -x $(SCRIPTS)
	ruff check --no-cache tools
	mypy --strict --cache-dir $(BUILD)/mypy tools/reader/optiblk-reader.py

check: lint ## Run lint and the quick host tests, between commits
	@tools/testing/run --quick $(if $(T),'$(T)')

test: lint all ## Run lint, the host tests and the guest tests; T=PATTERN picks tests
	@tools/testing/run $(if $(T),'$(T)')

test-debug: debug ## Run the guest tests on a kernel with KASAN, lockdep and kmemleak
	@OPTIBLK_KERNEL=debug tools/testing/run $(if $(T),'$(T)')

fuzz: ## Fuzz each parser for ten minutes; T=TARGET picks one
	@tools/testing/fuzz/run $(T)

soak: debug ## Load every layout in a small guest while faults arrive, on both kernels
	@tools/testing/soak

crash: all ## Kill a guest 30 times while it writes to every layout
	@tools/testing/crash

test-in-tree: ## Build the modules inside a kernel's source tree
	@tools/testing/in-tree

demo: all ## Make a DVD+R with defects into an ext4 disk in a guest, cut its power, and fill it
	@tools/env/demo

bench: all ## Print the table of Documentation/performance.md; T=TEXT picks rows
	@tools/bench/run $(if $(T),'$(T)')

deb: ## Build the Debian packages into build/deb
	@tools/packaging/deb

format: ## Format the Rust sources
	cargo fmt --all
	rustfmt --edition 2021 $(KERNEL_CRATES)

else

modules tool all lint check format test test-in-tree crash demo bench: setup
	@tools/env/run make $@ T='$(T)'

debug test-debug soak fuzz deb:
	@tools/env/setup $(or $(filter fuzz deb,$@),debug)
	@tools/env/run make $@ T='$(T)'

test-install: deb ## Install the packages in a clean Debian, and use a disc there on each kernel series
	@tools/testing/install/run

endif

install: ## Install the tool and the source for DKMS, with this machine's cargo; takes DESTDIR and PREFIX
	cargo build --release --locked --package optiblk
	@DESTDIR='$(DESTDIR)' PREFIX='$(PREFIX)' tools/packaging/install $(CARGO_TARGET_DIR)/release/optiblk

uninstall: ## Remove those
	@DESTDIR='$(DESTDIR)' PREFIX='$(PREFIX)' tools/packaging/install --undo

setup: ## Create the build root (needs root or sudo; cached outside the checkout)
	@tools/env/setup

clean: ## Remove build/
	rm -rf $(BUILD)

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 14 | sed 's/^/  make /'
	@echo
	@echo '  make KDIR=DIR builds the modules against the kernel headers in DIR, with no build root.'
