/* SPDX-License-Identifier: GPL-2.0 */
#ifndef OPTIBLK_FORWARD_H
#define OPTIBLK_FORWARD_H

/* Defines optiblk_<name>(). Only Rust calls it, so the prototype has no header to live in. */
#define FORWARD(type, name, ...)		\
	type optiblk_##name(__VA_ARGS__);	\
	type optiblk_##name(__VA_ARGS__)

#endif
