// SPDX-License-Identifier: GPL-2.0

//! Results on standard output; messages and progress on standard error.

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use jiff::{tz::TimeZone, Timestamp};
use optiblk_core::format::Event;
use std::{
    fmt::Display,
    io::{self, ErrorKind, Write},
    time::Duration,
};

/// Prints a result and a line end. A reader that has left is no error.
pub(crate) fn print(text: impl Display) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

/// Prints a message for the user.
pub(crate) fn tell(text: impl Display) {
    let _ = writeln!(io::stderr(), "optiblk: {text}");
}

/// Does `work`, whose length nobody knows, behind a spinner if there is a terminal.
pub(crate) fn spin<T>(message: String, work: impl FnOnce() -> T) -> T {
    watch(message, |_| work())
}

/// Likewise, for work that may have a stage whose progress is known.
pub(crate) fn watch<T>(message: String, work: impl FnOnce(&Spinner) -> T) -> T {
    let spinner = Spinner(ProgressBar::new(u16::MAX.into()).with_message(message));
    spinner.style("{spinner} {msg} ({elapsed})");
    spinner.0.enable_steady_tick(Duration::from_millis(120));
    let result = work(&spinner);
    spinner.0.finish_and_clear();
    result
}

pub(crate) struct Spinner(ProgressBar);

impl Spinner {
    /// Passes on what the core has to tell.
    pub(crate) fn report(&self, event: Event) {
        match event {
            Event::Progress(stage, done) => self.advance(stage, done),
            Event::NoticeDamaged => self.tell(
                "part of the notice volume lies on a defect, and computers without optiblk may fail \
                 to read it; the volume itself is sound",
            ),
            Event::Scanned(sectors) => self.tell(scanned(sectors)),
        }
    }

    fn style(&self, template: &str) {
        if let Ok(style) = ProgressStyle::with_template(template) {
            self.0.set_style(style);
        }
    }

    /// Becomes a bar for this `stage`, of which this many 65,536ths are `done`.
    pub(crate) fn advance(&self, stage: &'static str, done: u16) {
        self.0.set_prefix(stage);
        self.0.set_position(done.into());
        self.style("{msg}: the drive is {prefix} {wide_bar} {percent}% ({elapsed})");
    }

    pub(crate) fn tell(&self, text: impl Display) {
        self.0.suspend(|| tell(text));
    }
}

/// A bar for work on `bytes` bytes, if there is a terminal. It vanishes when it is dropped.
pub(crate) fn bar(message: String, bytes: u64) -> ProgressBar {
    let bar = ProgressBar::new(bytes)
        .with_message(message)
        .with_finish(ProgressFinish::AndClear);
    if let Ok(style) =
        ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} ({eta} left)")
    {
        bar.set_style(style);
    }
    bar.enable_steady_tick(Duration::from_millis(500));
    bar
}

/// Seconds since 1970, as a local time.
pub(crate) fn time(seconds: u64) -> String {
    let time = i64::try_from(seconds)
        .ok()
        .and_then(|seconds| Timestamp::from_second(seconds).ok());
    time.map_or("an unknown time".into(), |time| {
        time.to_zoned(TimeZone::system())
            .strftime("%F %T %Z")
            .to_string()
    })
}

/// The result of a scan.
pub(crate) fn scanned(sectors: u32) -> String {
    match sectors {
        0 => "the scan found no new flaws".into(),
        _ => format!("the scan found {sectors} flawed sector(s), which will receive no data"),
    }
}
