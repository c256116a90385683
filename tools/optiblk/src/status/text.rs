// SPDX-License-Identifier: GPL-2.0

//! A status for people.

use super::{Report, Value};
use crate::{
    follower::{self, Room},
    output, size,
};
use std::fmt;

type Lines = Vec<(&'static str, String)>;

impl Report {
    fn skips(&self) -> String {
        let runs = self
            .0
            .get("last_skips")
            .and_then(Value::as_array)
            .into_iter()
            .flatten();
        let runs: Vec<_> = runs
            .map(|run| format!("{}-{}", run["first"], run["last"]))
            .collect();
        let count = self.number("skip_runs");
        let mut text = format!("{} in {count} run(s)", self.size("skipped_bytes"));
        if count > runs.len() as u64 {
            text += &format!("; the last {}", runs.len());
        }
        for (index, line) in runs.chunks(4).enumerate() {
            text += &format!(
                "{}\n{:11}{}",
                if index == 0 { ", at disc sectors" } else { "" },
                "",
                line.join(" ")
            );
        }
        text
    }

    fn word(&self, name: &str) -> &str {
        self.text(name).unwrap_or_default()
    }

    /// The field `name`, with its `reason` if it has one.
    fn explained(&self, name: &str, reason: &str) -> String {
        self.text(reason).map_or(self.word(name).into(), |reason| {
            format!("{}: {reason}", self.word(name))
        })
    }

    /// What a user asks first of any volume of ours.
    fn leading_lines(&self) -> Lines {
        let room = match (self.word("layout"), self.word("state")) {
            ("log", "writable" | "low") => {
                let room = Room {
                    left: self.number("free_bytes"),
                    ..Room::default()
                };

                format!(
                    "about {} for more files; deleting gives none back",
                    size::human(follower::spendable(self, room, 0).0)
                )
            }
            _ => String::new(),
        };
        let is_healthy = ["notice", "loss"]
            .iter()
            .all(|name| self.text(name).is_none())
            && self.number("marked_sectors") == 0;
        let health = if is_healthy {
            "no damage is known; 'optiblk check' reads all of the disc"
        } else {
            ""
        };

        vec![
            ("label", output::plain(self.word("label"))),
            ("state", self.explained("state", "reason")),
            ("room", room),
            ("health", health.into()),
            ("notice", self.word("notice").into()),
            ("warning", self.management_low().unwrap_or_default()),
            ("loss", self.word("loss").into()),
        ]
    }

    /// Those of any volume of ours, around the line for its `disc`.
    fn volume_lines(&self, disc: (&'static str, String)) -> Lines {
        let verify = if self.0.get("verify") == Some(&Value::Bool(true)) {
            "on"
        } else {
            "off"
        };
        let attached = |text: String| self.text("device").map(|_| text).unwrap_or_default();
        let [size, live] = ["size_bytes", "live_bytes"].map(|name| self.size(name));
        vec![
            ("id", self.word("id").into()),
            (
                "layout",
                format!(
                    "{}, formatted at {}",
                    self.word("layout"),
                    self.time("created_time")
                ),
            ),
            ("volume", format!("{size}, of which {live} hold data")),
            disc,
            ("written", self.size("written_bytes")),
            ("buffered", attached(self.size("buffered_bytes"))),
            ("verify", attached(verify.into())),
        ]
    }

    fn parity(&self) -> String {
        let covered = match (self.number("covered_bytes"), self.number("uncovered_bytes")) {
            (0, _) => None,
            (_, 0) => Some(format!(
                "covers all {} of the recording",
                self.size("covered_bytes")
            )),
            _ => Some(format!(
                "covers {}, and not the newest {}",
                self.size("covered_bytes"),
                self.size("uncovered_bytes")
            )),
        };
        let survived = format!(
            "a run of {} is survived anywhere in that",
            self.size("survived_run_bytes")
        );
        let automatic = Some(self.number("parity_permille"))
            .filter(|&permille| permille > 0)
            .map(|permille| format!("{} is added at each unmount", size::percent(permille)));
        let parts: Vec<_> = covered
            .map_or(vec!["none yet".into()], |covered| vec![covered, survived])
            .into_iter()
            .chain(automatic)
            .collect();

        parts.join(&format!(";\n{:11}", ""))
    }

    fn log_lines(&self) -> Lines {
        let flushes = match self.number("flushes") {
            0 => "none".into(),
            count => format!("{count}, the last at {}", self.time("flush_time")),
        };
        let [disc, used, free] =
            ["disc_bytes", "used_bytes", "free_bytes"].map(|name| self.size(name));
        let mut lines = self.volume_lines((
            "disc",
            format!("{disc}, of which {used} are used and {free} free"),
        ));
        let flushes = match self.number("at") {
            0 => ("flushes", flushes),
            point => (
                "point",
                format!("{point}, from {}", self.time("flush_time")),
            ),
        };
        let published = match self.number("published") {
            0 if self.number("publish_cost_bytes") > 0 => {
                "nothing is published, so other computers see none of the files".into()
            }
            0 => String::new(),
            point => format!("point {point} is what other computers see"),
        };
        let cost = Some(self.number("publish_cost_bytes")).filter(|&bytes| bytes > 0);

        lines.splice(..0, [("parity", self.parity()), ("shown", published)]);
        lines.extend([
            flushes,
            ("skipped", self.skips()),
            (
                "origin",
                self.text("origin")
                    .map(|id| format!("a copy of the volume {id}"))
                    .unwrap_or_default(),
            ),
            ("publish", cost.map(size::publish_cost).unwrap_or_default()),
        ]);
        lines
    }

    fn slip_lines(&self) -> Lines {
        let count = |name| self.number(name);
        let area = |all, free| format!("{}, of which {} are free", self.size(all), self.size(free));
        let rewrites = match self.text("overwrite") {
            Some("refuse") => "are refused".into(),
            _ => format!(
                "go to the spares: {} sector(s) so far",
                count("relocated_sectors")
            ),
        };
        let bands = format!(
            "{}, with {} slip(s) in all and at most {} in one",
            count("bands"),
            count("slips"),
            count("most_slips")
        );
        let limits = count("band_limit_sectors") + count("row_limit_sectors");
        let moved = format!(
            "{} sector(s) after collisions, and {limits} after too many slips",
            count("collided_sectors")
        );
        let mut lines = self.volume_lines(("disc", self.size("disc_bytes")));
        lines.extend([
            ("rewrites", rewrites),
            ("bands", bands),
            ("spares", area("spare_bytes", "spare_free_bytes")),
            ("spared", moved),
            ("map", area("map_bytes", "map_free_bytes")),
        ]);
        lines
    }

    fn mdt_lines(&self) -> Lines {
        let count = |name| self.number(name);
        let [spares, free, unusable] =
            ["spare_bytes", "spare_free_bytes", "spare_unusable_bytes"].map(|name| self.size(name));
        let mut disc = self.size("disc_bytes");
        if count("certified_bytes") < count("size_bytes") {
            disc += &format!(
                ", {}% certified",
                count("certified_bytes") * 100 / count("size_bytes")
            );
        }
        let mut lines = self.volume_lines(("disc", disc));
        lines.extend([
            (
                "spares",
                format!("{spares}, of which {free} are free and {unusable} unusable"),
            ),
            (
                "replaced",
                format!(
                    "{} sector(s) and {} packet(s)",
                    count("replaced_sectors"),
                    count("replaced_packets")
                ),
            ),
            (
                "lost",
                self.counted(
                    "marked_sectors",
                    "sector(s), which fail reads until they are written",
                ),
            ),
            (
                "table",
                format!(
                    "{} packet(s), update {}",
                    count("table_packets"),
                    count("table_updates")
                ),
            ),
        ]);
        lines
    }

    /// The number `name` and what it counts, or nothing if it is zero.
    fn counted(&self, name: &str, what: &str) -> String {
        match self.number(name) {
            0 => String::new(),
            count => format!("{count} {what}"),
        }
    }

    fn plain_lines(&self) -> Lines {
        let session = match self.number("last_session") {
            0 => String::new(),
            start => format!("the last begins at sector {start}"),
        };
        vec![
            ("layout", "plain".into()),
            ("state", self.explained("state", "reason")),
            ("disc", self.size("size_bytes")),
            ("sessions", session),
        ]
    }

    fn cache_lines(&self) -> Lines {
        let Some(cache) = self.text("cache") else {
            return vec![];
        };
        let mut lines = vec![(
            "cache",
            format!("{cache}, {}", self.explained("cache_state", "cache_reason")),
        )];
        let Some(disc) = self.text("cache_disc") else {
            return lines;
        };
        let count = |name| self.number(name);
        let [stream, nearby, quick] =
            ["stream_bypasses", "nearby_bypasses", "quick_bypasses"].map(count);
        lines.extend([
            (
                "cached",
                format!("{} of disc {disc}", self.size("cached_bytes")),
            ),
            (
                "hits",
                format!(
                    "{} in memory, {} on the partition",
                    count("ram_hits"),
                    count("partition_hits")
                ),
            ),
            ("misses", count("misses").to_string()),
            (
                "bypasses",
                format!("{stream} streaming, {nearby} nearby, {quick} as quick as the partition"),
            ),
            (
                "checked",
                self.counted(
                    "spot_checks",
                    &format!(
                        "block(s) against the disc, {} different",
                        count("spot_mismatches")
                    ),
                ),
            ),
            (
                "damaged",
                self.counted(
                    "damaged_blocks",
                    "block(s) on the partition, read from the disc instead",
                ),
            ),
            (
                "dropped",
                self.counted(
                    "dropped_blocks",
                    "block(s) that the partition was too slow for",
                ),
            ),
        ]);
        lines
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (target, medium) = (
            self.word("target"),
            self.text("medium").unwrap_or("no disc"),
        );
        match self.text("device") {
            Some(device) => write!(f, "{device} on {target} ({medium})")?,
            None => write!(f, "{target} ({medium}), not attached")?,
        }
        let lines = match self.text("layout") {
            Some("log") => self.log_lines(),
            Some("mdt") => self.mdt_lines(),
            Some("slip") => self.slip_lines(),
            Some(_) => self.plain_lines(),
            None => vec![("state", self.explained("state", "reason"))],
        };
        let mut lines = self
            .is_ours()
            .then(|| self.leading_lines())
            .into_iter()
            .flatten()
            .chain(lines)
            .chain(self.cache_lines())
            .filter(|(_, text)| !text.is_empty());
        lines.try_for_each(|(name, text)| write!(f, "\n  {name:9}{text}"))
    }
}
