// SPDX-License-Identifier: GPL-2.0

//! Where a sector lies on the spiral, by the nominal figures of its kind of disc.

use optiblk_core::{
    base::units::DiscSector,
    device::{Access, Medium},
};

/// The radii of the data area, in millimetres.
pub(super) const INNER: f64 = 24.0;
pub(super) const OUTER: f64 = 58.0;

/// The sectors in a layer and the track pitch in millimetres, of a CD, a DVD and a BD.
const CD: (u32, f64) = (360_000, 1.5e-3);
const DVD: (u32, f64) = (2_295_104, 0.74e-3);
const BD: (u32, f64) = (12_219_392, 0.32e-3);

const MAX_LAYERS: u32 = 6;

/// A place in the picture.
#[derive(Clone, Copy)]
pub(super) struct Spot {
    pub(super) layer: u32,
    /// From 0 at the first track to 1 at the last.
    pub(super) radius: f64,
    /// In turns, clockwise from the top.
    pub(super) angle: f64,
}

pub(super) struct Surface {
    layer: u32,
    pitch: f64,
    /// Each packet of 32 sectors has 7 more that link it to the next.
    linked: bool,
    pub(super) layers: u32,
    /// The radius that is drawn at the rim. A small disc would be a thin ring otherwise.
    pub(super) rim: f64,
}

/// The cell, of this many, in which a fraction lies.
#[allow(clippy::cast_possible_truncation)] // The cast saturates, and rounding down is meant.
pub(super) fn cell(fraction: f64, cells: usize) -> usize {
    ((fraction * cells as f64) as usize).min(cells - 1)
}

impl Surface {
    /// The surface of a medium that is used up to `end`. An image counts as the disc that it fits.
    pub(super) fn new(medium: &Medium, end: DiscSector) -> Self {
        let (layer, pitch) = match medium.name {
            name if name.starts_with("CD") => CD,
            name if name.starts_with("BD") => BD,
            _ if medium.access != Access::Random => DVD,
            _ if end.0 <= CD.0 => CD,
            _ if end.0 <= 2 * DVD.0 => DVD,
            _ => (BD.0.max(end.0.div_ceil(MAX_LAYERS)), BD.1),
        };
        let mut this = Self {
            layer,
            pitch,
            linked: medium.name == "CD-RW" && medium.access == Access::Overwrite,
            // A disc may hold a little more than the nominal.
            layers: (end.0 - end.0 / 10).div_ceil(layer).max(1),
            rim: OUTER,
        };
        if this.layers == 1 {
            this.rim = this.millimetres(this.along(end.0.max(1)));
        }
        this
    }

    /// The sectors of track before this one.
    fn along(&self, at: u32) -> f64 {
        f64::from(at)
            + if self.linked {
                f64::from(at / 32 * 7)
            } else {
                0.0
            }
    }

    fn millimetres(&self, from_hub: f64) -> f64 {
        (INNER * INNER + (OUTER * OUTER - INNER * INNER) * from_hub / f64::from(self.layer)).sqrt()
    }

    /// The middle of a sector. Every second layer runs inward.
    pub(super) fn locate(&self, at: DiscSector) -> Spot {
        let layer = (at.0 / self.layer).min(self.layers - 1);
        let along = self.along(at.0 - layer * self.layer) + 0.5;
        let from_hub = if layer % 2 == 0 {
            along
        } else {
            (f64::from(self.layer) - along).max(0.0)
        };
        let depth = self.millimetres(from_hub) - INNER;
        Spot {
            layer,
            radius: (depth / (self.rim - INNER)).min(1.0),
            angle: (depth / self.pitch).fract(),
        }
    }
}
