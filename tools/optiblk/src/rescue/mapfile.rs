// SPDX-License-Identifier: GPL-2.0

//! GNU ddrescue's mapfile: which parts of an image have been read from the disc.
//!
//! Lines that begin with `#` are comments. The first other line has the position and the phase at which the rescue
//! stopped. Each further line has the position, the size and the state of a block, in bytes, and the blocks follow
//! each other without gaps.

use crate::archive::AreaMap;
use anyhow::{bail, ensure, Context, Result};
use optiblk_core::base::units::{DiscSector, Sectors, Span, MAX_SECTORS};
use std::fmt;

/// What is known of a sector, from the worst to the best.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    /// It has not been tried.
    #[default]
    Untried,
    /// A read of it and its neighbours has failed.
    Failed,
    /// A read of it alone has failed.
    Bad,
    /// The image has it.
    Finished,
}

/// The state of each sector before an end.
#[derive(Clone, Default)]
pub struct Mapfile {
    states: AreaMap<State>,
    end: DiscSector,
}

/// Parses an integer as C does: decimal, hexadecimal after `0x`, or octal after `0`.
fn number(text: &str) -> Option<u64> {
    let (digits, radix) = match (
        text.strip_prefix("0x").or(text.strip_prefix("0X")),
        text.strip_prefix('0'),
    ) {
        (Some(digits), _) => (digits, 16),
        (None, Some(digits)) if !digits.is_empty() => (digits, 8),
        _ => (text, 10),
    };

    u64::from_str_radix(digits, radix).ok()
}

fn sector(sectors: u64) -> DiscSector {
    DiscSector(sectors.try_into().unwrap_or(u32::MAX))
}

impl Mapfile {
    /// The longest mapfile: enough for a block for each sector of a DVD.
    pub const MAX_BYTES: u64 = 128 << 20;

    /// Adds the block of one line, which must begin at `end`, and moves `end` on.
    fn add_block(&mut self, fields: &[&str], end: &mut Option<u64>) -> Result<()> {
        let &[start, len, state] = fields else {
            bail!("expected a position, a size and a state")
        };
        let (start, len) = number(start)
            .zip(number(len))
            .context("the position or the size is no number")?;
        let state = match state {
            "?" => State::Untried,
            "*" | "/" => State::Failed,
            "-" => State::Bad,
            "+" => State::Finished,
            _ => bail!("the state is none of ? * / - +"),
        };
        let size = Sectors::ONE.size();

        ensure!(
            end.is_none_or(|end| end == start),
            "the block does not follow the one before"
        );
        // Without a size for its input, ddrescue ends the map with an untried block of the largest size.
        let stop = start.saturating_add(len);

        ensure!(
            stop <= MAX_SECTORS.size() || state == State::Untried,
            "the block lies beyond {} GiB",
            MAX_SECTORS.size() >> 30
        );
        *end = Some(stop);
        // A sector is finished only if all of it is. Its first part may be from the block before.
        let is_partly_lost = start % size != 0
            && self
                .states
                .within(Span::single(sector(start.min(MAX_SECTORS.size()) / size)))
                .any(|(_, state)| state != State::Finished);
        let first = if is_partly_lost && state == State::Finished {
            start.div_ceil(size)
        } else {
            start / size
        };
        let limit = DiscSector::at(MAX_SECTORS);

        if len > 0 {
            self.set(
                Span::new(
                    sector(first).min(limit),
                    sector(stop.div_ceil(size)).min(limit),
                ),
                state,
            );
        }
        Ok(())
    }

    /// Parses a mapfile.
    pub fn parse(text: &str) -> Result<Self> {
        let (mut map, mut end, mut has_status) = (Self::default(), None, false);

        for (line, number) in text.trim_start_matches('\u{feff}').lines().zip(1..) {
            let fields: Vec<_> = line
                .split('#')
                .next()
                .unwrap_or_default()
                .split_whitespace()
                .collect();
            let result = match fields[..] {
                [] => Ok(()),
                _ if has_status => map.add_block(&fields, &mut end),
                [position, phase, ..]
                    if self::number(position).is_some()
                        && phase.len() == 1
                        && "?*/-FG+".contains(phase) =>
                {
                    has_status = true;
                    Ok(())
                }
                _ => Err(anyhow::anyhow!(
                    "expected the position and the phase of the rescue"
                )),
            };

            result.with_context(|| format!("this is no mapfile of ddrescue's: line {number}"))?;
        }
        ensure!(
            end.is_some(),
            "this is no mapfile of ddrescue's: it lists no block"
        );
        Ok(map)
    }

    /// Gives sectors a new state.
    pub fn set(&mut self, span: Span<DiscSector>, state: State) {
        self.states.paint(span, state);
        self.extend_to(span.end);
    }

    /// Has the map list at least the sectors before `end`.
    pub fn extend_to(&mut self, end: DiscSector) {
        self.end = self.end.max(end);
    }

    /// The end of the sectors that are listed.
    pub fn end(&self) -> DiscSector {
        self.end
    }

    /// The areas of `span`, each with its state.
    pub fn within(
        &self,
        span: Span<DiscSector>,
    ) -> impl Iterator<Item = (Span<DiscSector>, State)> + '_ {
        self.states.within(span)
    }

    /// Whether the image has all sectors of `span` that the map lists.
    pub fn has(&self, span: Span<DiscSector>) -> bool {
        self.within(Span::new(span.start, span.end.min(self.end)))
            .all(|(_, state)| state == State::Finished)
    }
}

impl fmt::Display for Mapfile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "# Mapfile. Created by optiblk\n# current_pos  current_status  current_pass"
        )?;
        writeln!(
            f,
            "0x00000000     ?               1\n#      pos        size  status"
        )?;
        self.within(Span::new(DiscSector(0), self.end))
            .try_for_each(|(area, state)| {
                let state = match state {
                    State::Untried => '?',
                    State::Failed => '*',
                    State::Bad => '-',
                    State::Finished => '+',
                };

                writeln!(
                    f,
                    "{:#010X}  {:#010X}  {state}",
                    area.start.offset().size(),
                    area.len().size()
                )
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn states(map: &Mapfile) -> Vec<(u32, State)> {
        map.within(Span::new(DiscSector(0), map.end()))
            .map(|(area, state)| (area.end.0, state))
            .collect()
    }

    #[test]
    fn a_sector_is_finished_only_if_all_of_its_bytes_are() {
        let map = Mapfile::parse("\u{feff}# map\r\n0 + 1\r\n0 0x1200 +\r\n4608 01000 - # bad\r\n\r\n5120 5120 +\n10240 2048 /\n").unwrap();
        let wanted = [
            (2, State::Finished),
            (3, State::Bad),
            (5, State::Finished),
            (6, State::Failed),
        ];

        assert_eq!(states(&map), wanted);
        assert_eq!(states(&Mapfile::parse(&map.to_string()).unwrap()), wanted);
    }

    #[test]
    fn a_mistake_is_refused_with_its_line() {
        for (text, complaint) in [
            ("", "no block"),
            ("0 2048 +\n", "line 1"),
            ("0 +\n0 2048 x\n", "line 2: the state"),
            (
                "0 +\n0 2048 +\n4096 2048 +\n",
                "line 3: the block does not follow",
            ),
            ("0 +\n0 -5 +\n", "no number"),
            ("0 +\n0 0xffffffffffffffff +\n", "beyond"),
        ] {
            let error = format!("{:#}", Mapfile::parse(text).err().unwrap());

            assert!(error.contains(complaint), "{error}");
        }
    }
}
