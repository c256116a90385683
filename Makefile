# SPDX-License-Identifier: GPL-2.0
#
# With KDIR set, targets use that kernel and the tools on PATH. Without it, they set up the build
# root and run again inside it, where KDIR is set.

MAKEFLAGS += --no-print-directory
JOBS := $(shell nproc)
BUILD := $(CURDIR)/build
export CARGO_TARGET_DIR := $(BUILD)/cargo

.PHONY: modules tool all debug setup lint format test test-debug fuzz soak crash demo bench clean help

ifdef KDIR

# $(call kbuild,FOLDER[,KERNEL]) runs Kbuild with its output in build/FOLDER.
kbuild = mkdir -p $(BUILD)/$1 && $(MAKE) -s -j$(JOBS) -C $(or $2,$(KDIR)) M=$(CURDIR) MO=$(BUILD)/$1 \
	$(if $(wildcard $(KDIR)/vmlinux),,CONFIG_DEBUG_INFO_BTF_MODULES=)
DEBUG := /opt/kernel/debug
KERNEL_CRATES = rust/sys/lib.rs $(wildcard rust/opti*/opti*.rs)
SCRIPTS = $(shell grep -rlE '^\#(!/bin/(ba)?sh| shellcheck shell=)' $(wildcard .ci samples tools))

modules: ## Build the kernel modules into build/modules (the default)
	@$(call kbuild,modules) modules

tool: ## Build the optiblk tool into build/cargo/debug
	@cargo build --quiet --locked --package optiblk

all: modules tool ## Build both

debug: all ## Also build the modules for the debug kernel, into build/debug
	@$(call kbuild,debug,$(DEBUG)/build) LLVM=$(file <$(DEBUG)/llvm) modules

lint: ## Run rustfmt, clippy, shellcheck and ruff, and check stack frames
	cargo fmt --all --check
	rustfmt --edition 2021 --check $(KERNEL_CRATES)
	cargo clippy --quiet --locked --workspace --all-targets -- -D warnings
	$(call kbuild,clippy) CLIPPY=1 OPTIBLK_RUSTFLAGS=-Dwarnings KCFLAGS=-Werror \
		CONFIG_OBJTOOL_WERROR=y modules
	tools/testing/frames 2048 $(BUILD)/clippy/*.ko
	shellcheck -x $(SCRIPTS)
	ruff check --no-cache tools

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

demo: all ## Make a DVD+R with defects into an ext4 disk in a guest, and cut its power
	@tools/env/demo

bench: all ## Print the table of Documentation/performance.md; T=TEXT picks rows
	@tools/bench/run $(if $(T),'$(T)')

format: ## Format the Rust sources
	cargo fmt --all
	rustfmt --edition 2021 $(KERNEL_CRATES)

else

modules tool all lint format test crash demo bench: setup
	@tools/env/run make $@ T='$(T)'

debug test-debug soak fuzz:
	@tools/env/setup $(if $(filter fuzz,$@),fuzz,debug)
	@tools/env/run make $@ T='$(T)'

endif

setup: ## Create the build root (needs root or sudo; cached outside the checkout)
	@tools/env/setup

clean: ## Remove build/
	rm -rf $(BUILD)

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 10 | sed 's/^/  make /'
	@echo
	@echo '  make KDIR=DIR builds the modules against the prepared kernel in DIR, with no build root.'
