// SPDX-License-Identifier: GPL-2.0

//! Times as people type them. Each stands for its last second, so a day includes all of that day.
//!
//! The crates that read such times guess the order of day and month, and do not tell what was left out.

use anyhow::{bail, ensure, Result};
use jiff::{
    civil::{Date, DateTime, Time, Weekday},
    tz::{AmbiguousOffset, Offset, TimeZone},
    Span, ToSpan, Zoned,
};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];

/// The place, from 1, of the name that `word` is or abbreviates.
fn place(names: &[&str], word: &str) -> Option<i8> {
    let word = word.trim_end_matches('.');
    let mut places = names.iter().zip(1..);
    places
        .find(|(name, _)| word.len() >= 3 && name.starts_with(word))
        .map(|(_, place)| place)
}

fn digits<T: std::str::FromStr>(word: &str) -> Option<T> {
    word.bytes()
        .all(|byte| byte.is_ascii_digit())
        .then(|| word.parse().ok())?
}

/// `+02:00`, `-0500`, `+01`, `z`, `utc` or `gmt`.
fn offset(word: &str) -> Option<Offset> {
    if matches!(word, "z" | "utc" | "gmt") {
        return Some(Offset::UTC);
    }
    let (sign, rest) = word.split_at_checked(1)?;
    let rest = rest.replace(':', "");
    let (hours, minutes) = rest.split_at_checked(2)?;
    let minutes = if minutes.is_empty() {
        0
    } else {
        digits(minutes).filter(|&minutes| minutes < 60)?
    };
    let seconds = digits::<i32>(hours)? * 3600 + minutes * 60;
    Offset::from_seconds(
        [("+", seconds), ("-", -seconds)]
            .into_iter()
            .find(|pair| pair.0 == sign)?
            .1,
    )
    .ok()
}

/// What the words have said so far.
#[derive(Default)]
struct Parts {
    year: Option<i16>,
    month: Option<i8>,
    day: Option<i8>,
    time: Option<Time>,
    offset: Option<Offset>,
    weekday: Option<Weekday>,
    /// `last monday` is never today.
    last: bool,
    /// What may be a zone's abbreviation.
    zone: Option<String>,
}

/// Fills a slot, and returns whether it was empty.
fn set<T>(slot: &mut Option<T>, value: T) -> bool {
    slot.replace(value).is_none()
}

impl Parts {
    fn date(&mut self, date: Date) -> bool {
        set(&mut self.year, date.year())
            & set(&mut self.month, date.month())
            & set(&mut self.day, date.day())
    }

    /// `17:05`, `5:05:30pm`, `5pm`, and any of them with an offset.
    fn clock(&mut self, word: &str) -> Result<bool> {
        let (clock, rest) = word.split_at(
            word.find(|c: char| !c.is_ascii_digit() && !":.".contains(c))
                .unwrap_or(word.len()),
        );
        let whole = clock
            .split_once('.')
            .filter(|(whole, _)| whole.matches(':').count() == 2)
            .map_or(clock, |(whole, _)| whole);
        let fields: Option<Vec<i8>> = whole.split(':').map(digits).collect();
        let (hour, minute, second) = match fields.as_deref() {
            Some(&[hour]) if matches!(rest, "am" | "pm") => (hour, 0, 59),
            Some(&[hour, minute]) => (hour, minute, 59),
            Some(&[hour, minute, second]) => (hour, minute, second),
            _ => return Ok(false),
        };
        let hour = match rest {
            "am" | "pm" if (1..=12).contains(&hour) => hour % 12 + 12 * i8::from(rest == "pm"),
            "" => hour,
            _ if offset(rest).is_some_and(|offset| set(&mut self.offset, offset)) => hour,
            _ => return Ok(false),
        };
        let Ok(time) = Time::new(hour, minute, second, 0) else {
            bail!("no day has the time {word}");
        };
        Ok(set(&mut self.time, time))
    }

    /// `2026-01-31`, `2026-01`, `31.1.2026`, `31/1/2026` or `1/31`.
    fn numbers(&mut self, word: &str) -> Result<bool> {
        let fields: Vec<_> = word.trim_end_matches('.').split(['-', '/', '.']).collect();
        let small = |field: &str| digits::<i8>(field).filter(|_| field.len() <= 2);
        let year = |field: &str| digits::<i16>(field).filter(|_| field.len() == 4);
        if !(2..=3).contains(&fields.len()) {
            return Ok(false);
        }
        let third = fields.get(2).copied();
        if let Some((year, month)) = year(fields[0]).zip(small(fields[1])) {
            let day = third.is_none_or(|day| small(day).is_some_and(|day| set(&mut self.day, day)));
            return Ok(day & set(&mut self.year, year) & set(&mut self.month, month));
        }
        let Some((first, second)) = small(fields[0]).zip(small(fields[1])) else {
            return Ok(false);
        };
        ensure!(
            third.and_then(small).is_none(),
            "it is ambiguous, since the year has only two digits; write it as 2026-01-31"
        );
        // Those who write dots put the day first.
        let day_first = word.contains('.') || first > 12;
        ensure!(
            day_first || second > 12 || first == second,
            "it is ambiguous, since either number could be the month; write it as 2026-01-31, or name the month"
        );
        let (day, month) = if day_first {
            (first, second)
        } else {
            (second, first)
        };
        let year =
            third.is_none_or(|field| year(field).is_some_and(|year| set(&mut self.year, year)));
        Ok(year & set(&mut self.month, month) & set(&mut self.day, day))
    }

    /// Takes in one word, and returns whether it fits.
    fn word(&mut self, word: &str, now: &Zoned) -> Result<bool> {
        let ordinal = ["st", "nd", "rd", "th", "."]
            .iter()
            .find_map(|suffix| word.strip_suffix(suffix));
        if let Some(month) = place(&MONTHS, word) {
            return Ok(set(&mut self.month, month));
        } else if let Some(weekday) = place(&WEEKDAYS, word) {
            return Ok(set(
                &mut self.weekday,
                Weekday::from_monday_one_offset(weekday)?,
            ));
        } else if let Some(day) = digits(ordinal.unwrap_or(word)).filter(|&day| day <= 31) {
            return Ok(set(&mut self.day, day));
        } else if let Some(year) = digits(word).filter(|_| word.len() == 4) {
            return Ok(set(&mut self.year, year));
        } else if let Some(offset) = offset(word) {
            return Ok(set(&mut self.offset, offset));
        }
        Ok(match word {
            "at" | "on" | "of" | "the" => true,
            "last" => !std::mem::replace(&mut self.last, true),
            "today" => self.date(now.date()),
            "yesterday" => self.date(now.date().yesterday()?),
            "noon" => self.clock("12:00")?,
            _ if self.time.is_some()
                && word.len() <= 5
                && word.bytes().all(|byte| byte.is_ascii_alphabetic()) =>
            {
                set(&mut self.zone, word.into())
            }
            _ => match word.split_once('t') {
                Some((date, clock)) => self.numbers(date)? && self.clock(clock)?,
                None => self.numbers(word)? || self.clock(word)?,
            },
        })
    }

    /// What is left out is the latest that has begun.
    fn day(&self, now: &Zoned) -> Result<Option<Date>> {
        let today = now.date();
        let Some(month) = self.month else {
            return Ok(match (self.weekday, self.time) {
                _ if self.year.is_some() || self.day.is_some() => None,
                (Some(weekday), _) if weekday == today.weekday() && !self.last => Some(today),
                (Some(weekday), _) => Some(today.nth_weekday(-1, weekday)?),
                (None, Some(_)) => Some(today),
                (None, None) => None,
            });
        };
        let ahead = match self.day {
            Some(day) => (month, day) > (today.month(), today.day() - i8::from(self.last)),
            None => month > today.month() - i8::from(self.last),
        };
        let year = self.year.unwrap_or(today.year() - i16::from(ahead));
        let Ok(date) = Date::new(year, month, self.day.unwrap_or(1)) else {
            bail!("the calendar has no such day");
        };
        ensure!(
            self.weekday.is_none_or(|weekday| weekday == date.weekday()),
            "{date} is a {:?}",
            date.weekday()
        );
        Ok(Some(if self.day.is_some() {
            date
        } else {
            date.last_of_month()
        }))
    }

    fn second(&self, time: DateTime, zone: &TimeZone) -> Result<i64> {
        let second = |offset: Offset| offset.to_timestamp(time);
        let offsets = match zone.to_ambiguous_timestamp(time).offset() {
            _ if self.offset.is_some() => Vec::from_iter(self.offset),
            AmbiguousOffset::Unambiguous { offset } => vec![offset],
            AmbiguousOffset::Fold { after, .. } | AmbiguousOffset::Gap { after, .. }
                if self.time.is_none() =>
            {
                vec![after]
            }
            AmbiguousOffset::Fold { before, after } => vec![before, after],
            AmbiguousOffset::Gap { .. } => {
                bail!("it never came, since the clocks were put forward then")
            }
        };
        let named = |offset: &Offset| {
            let is = |name: &String| {
                second(*offset).is_ok_and(|at| {
                    zone.to_offset_info(at)
                        .abbreviation()
                        .eq_ignore_ascii_case(name)
                })
            };
            self.zone.as_ref().is_none_or(is)
        };
        match *offsets.into_iter().filter(named).collect::<Vec<_>>() {
            [offset] => Ok(second(offset)?.as_second()),
            [before, after] => bail!(
                "it is ambiguous, since the clocks were put back then; add {before} or {after}"
            ),
            _ => bail!(
                "its last word is not the local time zone's name; give an offset, such as +02:00"
            ),
        }
    }
}

/// The last second of the time that `text` names, or `None` if it is no time.
pub(super) fn end_of(text: &str, now: &Zoned) -> Result<Option<i64>> {
    let text = text.to_lowercase().replace(',', " ");
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    if let Some(seconds) = text.strip_prefix('@') {
        return Ok(digits(seconds));
    }
    let ago = match &*text {
        "now" => Some(0.seconds()),
        "last week" => Some(1.week()),
        "last month" => Some(1.month()),
        "last year" => Some(1.year()),
        _ => text.strip_suffix(" ago").and_then(|span| {
            let one = span
                .strip_prefix("a ")
                .or(span.strip_prefix("an "))
                .map(|unit| format!("1 {unit}"));
            one.as_deref().unwrap_or(span).parse::<Span>().ok()
        }),
    };
    if let Some(span) = ago {
        return Ok(Some(now.checked_sub(span)?.timestamp().as_second()));
    }
    let mut parts = Parts::default();
    for word in text.replace(" am", "am").replace(" pm", "pm").split(' ') {
        if !parts.word(word, now)? {
            return Ok(None);
        }
    }
    let time = parts.time.unwrap_or(Time::constant(23, 59, 59, 0));
    parts
        .day(now)?
        .map(|day| parts.second(day.to_datetime(time), now.time_zone()))
        .transpose()
}

#[cfg(test)]
mod tests {
    use super::*;
    use jiff::Timestamp;

    /// It is Wednesday, 2026-12-23, 10:00 in central Europe. The result is in UTC.
    fn read(text: &str) -> String {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let now = "2026-12-23T09:00Z"
            .parse::<Timestamp>()
            .unwrap()
            .to_zoned(zone);
        match end_of(text, &now) {
            Ok(Some(second)) => Timestamp::from_second(second)
                .unwrap()
                .strftime("%F %T")
                .to_string(),
            Ok(None) => "no time".into(),
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn each_spelling_gives_the_last_second_that_it_covers() {
        let cases: [(&str, &[&str]); 16] = [
            (
                "2026-11-30 22:59:59",
                &[
                    "2026-11-30",
                    "2026/11/30",
                    "30.11.2026",
                    "30.11.",
                    "11/30/2026",
                    "30/11",
                    "2026-11",
                    "November",
                    "nov 2026",
                    "30 Nov 2026",
                    "Nov. 30th, 2026",
                    "Monday, the 30th of November",
                ],
            ),
            ("2026-04-03 21:59:59", &["3.4.2026", "2026-4-3", "April 3"]),
            (
                "2025-12-24 22:59:59",
                &["24 December", "Dec 24", "last Dec 24"],
            ),
            (
                "2026-12-22 16:05:59",
                &[
                    "yesterday 17:05",
                    "Yesterday at 5:05 PM",
                    "2026-12-22T17:05",
                    " 17:05\u{a0} 22.12.2026 ",
                    "tue 16:05 UTC",
                ],
            ),
            (
                "2026-12-22 16:05:07",
                &[
                    "2026-12-22 17:05:07 CET",
                    "2026-12-22T16:05:07.25Z",
                    "2026-12-22 11:05:07 -0500",
                    "2026-12-22t18:05:07+02:00",
                    "Tue Dec 22 17:05:07 CET 2026",
                    "@1797955507",
                ],
            ),
            ("2026-12-23 08:00:59", &["9am", "9:00", "today 09:00"]),
            ("2026-12-22 23:00:59", &["12am"]),
            ("2026-12-23 11:00:59", &["12pm", "noon"]),
            ("2026-12-23 22:59:59", &["today", "wednesday"]),
            ("2026-12-16 22:59:59", &["last wednesday"]),
            ("2026-12-23 09:00:00", &["now"]),
            (
                "2026-12-23 08:00:00",
                &["an hour ago", "1h ago", "60 minutes ago"],
            ),
            (
                "2026-12-16 09:00:00",
                &["last week", "7 days ago", "a week ago"],
            ),
            (
                "2026-10-25 00:30:59",
                &["2026-10-25 02:30 CEST", "2026-10-25 02:30 +02"],
            ),
            ("2026-10-25 01:30:59", &["2026-10-25 02:30 cet"]),
            (
                "no time",
                &[
                    "backup",
                    "v1.2",
                    "before the move",
                    "may june",
                    "last",
                    "12 2026",
                    "1.2.3.4",
                    "é",
                    "@",
                    "soon ago",
                    "13pm",
                ],
            ),
        ];
        for (wanted, texts) in cases {
            texts
                .iter()
                .for_each(|text| assert_eq!(read(text), wanted, "{text}"));
        }
    }

    #[test]
    fn what_is_ambiguous_or_impossible_is_named() {
        for (text, cause) in [
            ("03/04/2026", "either number could be the month"),
            ("3-4", "either number could be the month"),
            ("26-12-22", "only two digits"),
            ("2026-10-25 02:30", "put back then; add +02 or +01"),
            ("2026-03-29 02:30", "put forward"),
            ("2026-02-30", "no such day"),
            ("last 1/99", "no such day"),
            ("25:00", "no day has the time"),
            ("friday 2026-12-22", "is a Tuesday"),
            ("2026-12-22 17:05 PST", "give an offset"),
        ] {
            assert!(read(text).contains(cause), "{text}: {}", read(text));
        }
    }
}
