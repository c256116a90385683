// SPDX-License-Identifier: GPL-2.0

//! A map as SVG. Each layer is drawn in millimetres.

use super::{
    picture::{Ink, Picture, Ring, REPAIRABLE, SKIPPED, UNREADABLE},
    surface::{cell, Spot, INNER, OUTER},
};
use crate::output;
use optiblk_core::layout::common::history::NamedPoint;
use std::f64::consts::TAU;

pub(super) const START: &str = r#"<svg xmlns="http://www.w3.org/2000/svg" class="optiblk-map""#;

/// The rings of areas, and the rings and the angles of defects.
const RINGS: usize = 136;
const DEFECT_RINGS: usize = 68;
const ANGLES: usize = 240;

/// The opacity of defects, from the sparsest to the densest.
const SHADES: [f64; 3] = [0.4, 0.7, 1.0];

/// In pixels: the square of a layer, the title above it, and a line of the legend beside it.
const SQUARE: usize = 500;
const TOP: usize = 44;
const LINE: usize = 22;

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}

fn hex([red, green, blue]: [u8; 3]) -> String {
    format!("#{red:02x}{green:02x}{blue:02x}")
}

fn millimetres(radius: f64) -> f64 {
    INNER + radius * (OUTER - INNER)
}

/// The colours of a ring's areas, mixed by their shares.
fn blend(ring: &Ring) -> Option<[u8; 3]> {
    let all: u64 = ring.shares().map(|(_, sectors)| sectors).sum();
    let channel = |index: usize| {
        let sum: u64 = ring
            .shares()
            .map(|(ink, sectors)| u64::from(ink.colour[index]) * sectors)
            .sum();
        u8::try_from(sum.checked_div(all)?).ok()
    };
    Some([channel(0)?, channel(1)?, channel(2)?])
}

/// Discs from the rim inward, each of which covers the middle of the one before.
fn areas(picture: &Picture, layer: u32) -> Vec<String> {
    let rings = picture.rings(layer, RINGS);
    let mut discs: Vec<_> = rings
        .iter()
        .enumerate()
        .rev()
        .filter_map(|(index, ring)| Some((index, blend(ring)?)))
        .collect();
    discs.dedup_by_key(|&mut (_, colour)| colour);
    let circle = |(index, colour)| {
        format!(
            r#"<circle r="{:.2}" fill="{}"/>"#,
            millimetres((index + 1) as f64 / RINGS as f64),
            hex(colour)
        )
    };
    discs.into_iter().map(circle).collect()
}

/// One path for each shade, of arcs through the cells that have it.
fn defects(picture: &Picture, layer: u32, ink: Ink) -> Vec<String> {
    let index = |spot: Spot| cell(spot.radius, DEFECT_RINGS) * ANGLES + cell(spot.angle, ANGLES);
    let counts = picture.defects((layer, ink), DEFECT_RINGS * ANGLES, index);
    let most = f64::from(counts.iter().copied().max().unwrap_or(0));
    let shade =
        |count: u32| (count > 0).then(|| cell((f64::from(count) / most).sqrt(), SHADES.len()));
    let mut paths = SHADES.map(|_| String::new());
    // Half a ring at a time, since a longer arc needs another flag.
    for (half, counts) in counts.chunks(ANGLES / 2).enumerate() {
        let radius = millimetres(((half / 2) as f64 + 0.5) / DEFECT_RINGS as f64);
        let place = |angle: usize| {
            let (across, up) = (angle as f64 / ANGLES as f64 * TAU).sin_cos();
            format!("{:.1} {:.1}", across * radius, -up * radius)
        };
        let mut angle = half % 2 * ANGLES / 2;
        for run in counts.chunk_by(|&one, &next| shade(one) == shade(next)) {
            if let Some(shade) = shade(run[0]) {
                paths[shade] += &format!(
                    "M{}A{radius:.1} {radius:.1} 0 0 1 {}",
                    place(angle),
                    place(angle + run.len())
                );
            }
            angle += run.len();
        }
    }
    let (colour, width) = (hex(ink.colour), (OUTER - INNER) / DEFECT_RINGS as f64);
    let path = |(arcs, shade): (&String, f64)| {
        format!(
            r#"<path class="{}" fill="none" stroke="{colour}" stroke-width="{width}" opacity="{shade}" d="{arcs}"/>"#,
            ink.name
        )
    };
    paths
        .iter()
        .zip(SHADES)
        .filter(|(arcs, _)| !arcs.is_empty())
        .map(path)
        .collect()
}

/// A dashed ring for each mark, with its number in the legend.
fn marks(picture: &Picture, layer: u32) -> Vec<String> {
    let mark = |(&(_, spot), index): (&(NamedPoint, Spot), u32)| {
        let radius = millimetres(spot.radius);
        let (across, up) = ((0.3 + f64::from(index) * 0.03) * TAU).sin_cos();
        let (x, y) = (across * radius, -up * radius);
        format!(
            r##"<circle r="{radius:.2}" fill="none" stroke="#222" stroke-width="0.12" stroke-dasharray="1 1"/><circle cx="{x:.1}" cy="{y:.1}" r="2.2" fill="#fff" stroke="#222" stroke-width="0.15"/><text x="{x:.1}" y="{:.1}" font-size="2.8" text-anchor="middle">{index}</text>"##,
            y + 1.0
        )
    };
    picture
        .marks
        .iter()
        .zip(1..)
        .filter(|((_, spot), _)| spot.layer == layer)
        .map(mark)
        .collect()
}

fn layer(picture: &Picture, layer: u32) -> Vec<String> {
    let (x, y) = (SQUARE / 2, TOP + SQUARE / 2 + layer as usize * SQUARE);
    let edge = |radius: f64, fill: &str| {
        format!(r##"<circle r="{radius}" fill="{fill}" stroke="#999" stroke-width="0.2"/>"##)
    };
    let mut lines = vec![
        format!(r#"<g transform="translate({x} {y}) scale(4)">"#),
        edge(60.0, "#fafafa"),
    ];
    lines.extend(areas(picture, layer));
    lines.extend([edge(INNER, "#fafafa"), edge(7.5, "#fff")]);
    lines.extend(
        [SKIPPED, REPAIRABLE, UNREADABLE]
            .into_iter()
            .flat_map(|ink| defects(picture, layer, ink)),
    );
    lines.extend(marks(picture, layer));
    if picture.surface.layers > 1 {
        lines.push(format!(
            r#"<text y="16" font-size="4" text-anchor="middle">layer {layer}</text>"#
        ));
    }
    lines.push("</g>".into());
    lines
}

pub(super) fn draw(picture: &Picture) -> String {
    let (left, layers) = (SQUARE + 20, picture.surface.layers);
    let names = picture
        .marks
        .iter()
        .map(|(NamedPoint(_, name), _)| output::plain(name.as_str()));
    let longest = names
        .clone()
        .map(|name| name.chars().count())
        .max()
        .unwrap_or(0);
    let width = (left + (longest * 9 + 140).max(300)).max(picture.title.chars().count() * 12);
    let height = TOP + layers as usize * SQUARE + picture.notes.len() * LINE + 10;
    let title = escape(&picture.title);
    let mut lines = vec![
        format!(
            r#"{START} width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="14">"#
        ),
        format!(r##"<title>{title}</title><rect width="100%" height="100%" fill="#fff"/>"##),
        format!(r#"<text x="12" y="28" font-size="18">{title}</text>"#),
    ];
    lines.extend((0..layers).flat_map(|number| layer(picture, number)));
    let mut rows = (TOP + 30..).step_by(LINE);
    for ((ink, size), y) in picture.legend.iter().zip(&mut rows) {
        lines.push(format!(
            r##"<rect x="{left}" y="{}" width="14" height="14" fill="{}" stroke="#999"/><text x="{}" y="{y}">{}</text><text x="{}" y="{y}" text-anchor="end">{size}</text>"##,
            y - 12, hex(ink.colour), left + 24, ink.name, left + 270
        ));
    }
    for (((NamedPoint(point, _), _), name), (y, index)) in
        picture.marks.iter().zip(names).zip(rows.skip(1).zip(1..))
    {
        lines.push(format!(
            r#"<text x="{}" y="{y}" text-anchor="middle">{index}</text><text x="{}" y="{y}">{} (point {})</text>"#,
            left + 7, left + 24, escape(&name), point.number
        ));
    }
    for (note, y) in picture
        .notes
        .iter()
        .zip((TOP + layers as usize * SQUARE + 14..).step_by(LINE))
    {
        lines.push(format!(r#"<text x="12" y="{y}">{note}</text>"#));
    }
    lines.join("\n") + "\n</svg>\n"
}
