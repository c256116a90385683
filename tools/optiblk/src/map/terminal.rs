// SPDX-License-Identifier: GPL-2.0

//! A map in letters, which needs no colour.

use super::{
    picture::{Ink, Picture, REPAIRABLE, SKIPPED, UNREADABLE},
    surface::{cell, Spot, INNER, OUTER},
};
use crate::output;
use optiblk_core::layout::common::history::NamedPoint;
use std::f64::consts::TAU;

/// A letter is about twice as high as it is wide.
const ROWS: usize = 31;
const COLUMNS: usize = 2 * ROWS;

const RINGS: usize = 10;

fn letter(ink: Ink, colour: bool) -> String {
    let [red, green, blue] = ink.colour;
    match colour {
        true => format!("\x1b[38;2;{red};{green};{blue}m{}\x1b[0m", ink.letter),
        false => ink.letter.into(),
    }
}

fn index(spot: Spot) -> usize {
    let radius = (INNER + spot.radius * (OUTER - INNER)) / OUTER;
    let (across, up) = (spot.angle * TAU).sin_cos();
    cell((1.0 - up * radius) / 2.0, ROWS) * COLUMNS + cell((1.0 + across * radius) / 2.0, COLUMNS)
}

fn layer(picture: &Picture, layer: u32, colour: bool) -> Vec<String> {
    let rings = picture.rings(layer, RINGS);
    let [skipped, repairable, unreadable] = [SKIPPED, REPAIRABLE, UNREADABLE]
        .map(|ink| picture.defects((layer, ink), ROWS * COLUMNS, index));
    // Scattered defects would fill every cell, and hide where they gather.
    let least = skipped
        .iter()
        .max()
        .map_or(1, |most| most.div_ceil(4).max(4));
    let ink = |row: usize, column: usize| {
        let offset = |index: usize, all: usize| (2 * index + 1) as f64 / all as f64 - 1.0;
        let radius =
            (offset(row, ROWS).hypot(offset(column, COLUMNS)) * OUTER - INNER) / (OUTER - INNER);
        let area = rings[cell(radius, RINGS)]
            .shares()
            .max_by_key(|&(_, sectors)| sectors);
        (unreadable[row * COLUMNS + column] > 0)
            .then_some(UNREADABLE)
            .or((repairable[row * COLUMNS + column] > 0).then_some(REPAIRABLE))
            .or((skipped[row * COLUMNS + column] >= least).then_some(SKIPPED))
            .or(area
                .map(|(ink, _)| ink)
                .filter(|_| (0.0..1.0).contains(&radius)))
    };
    let line = |row| -> String {
        (0..COLUMNS)
            .map(|column| ink(row, column).map_or(" ".into(), |ink| letter(ink, colour)))
            .collect()
    };
    (0..ROWS).map(|row| line(row).trim_end().into()).collect()
}

pub(super) fn draw(picture: &Picture, colour: bool) -> String {
    let mut lines = vec![picture.title.clone()];
    for number in 0..picture.surface.layers {
        lines.push(if picture.surface.layers > 1 {
            format!("\nlayer {number}")
        } else {
            String::new()
        });
        lines.extend(layer(picture, number, colour));
    }
    lines.push(String::new());
    lines.extend(
        picture
            .legend
            .iter()
            .map(|(ink, size)| format!("{} {:20}{size:>10}", letter(*ink, colour), ink.name)),
    );
    lines.extend(picture.marks.iter().map(|(NamedPoint(point, name), _)| {
        format!(
            "point {}, up to disc sector {}: {}",
            point.number,
            point.end,
            output::plain(name.as_str())
        )
    }));
    lines.extend(picture.notes.iter().cloned());
    lines.join("\n")
}
