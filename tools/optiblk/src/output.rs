// SPDX-License-Identifier: GPL-2.0

//! Results on standard output; messages and progress on standard error.

use anyhow::{Context, Result};
use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};
use jiff::{tz::TimeZone, Timestamp};
use optiblk_core::{base::units::Sectors, layout::common::format::Event};
use std::{
    fmt::Display,
    io::{self, ErrorKind, Write},
    path::Path,
    sync::{
        mpsc::{self, RecvTimeoutError},
        LazyLock,
    },
    thread,
    time::Duration,
};

/// The bars and spinners on the terminal. Reconstruction shows its own below that of the work which needs it.
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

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

/// Prints messages about `path`.
pub(crate) fn tell_all(path: &Path, messages: impl IntoIterator<Item = String>) {
    for message in messages {
        tell(format_args!("{}: {message}", path.display()));
    }
}

/// Whether a character would steer a terminal, reorder a line or break XML.
pub(crate) fn steers_terminal(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
}

/// Text from a disc, with escapes for each character that [`steers_terminal`].
pub(crate) fn plain(text: &str) -> String {
    text.chars()
        .map(|c| {
            if steers_terminal(c) {
                c.escape_unicode().to_string()
            } else {
                c.into()
            }
        })
        .collect()
}

/// Columns under their `heads`. Numbers and sizes are flush right.
pub(crate) fn table<const N: usize>(
    heads: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = [heads.map(String::from)].into_iter().chain(rows).collect();
    let widths: [_; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row
            .iter()
            .zip(heads)
            .zip(widths)
            .map(|((text, head), width)| match head {
                "TIME" | "NAME" | "DISC" | "STATE" | "ADDED" | "LAST CHECK" => {
                    format!("{text:width$}")
                }
                _ => format!("{text:>width$}"),
            });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// Does `work`, whose length nobody knows, behind a spinner if there is a terminal.
pub(crate) fn spin<T>(message: String, work: impl FnOnce() -> T) -> T {
    watch(message, |_| work())
}

/// Does [`spin`] for work that may have a stage whose progress is known.
pub(crate) fn watch<T>(message: String, work: impl FnOnce(&Spinner) -> T) -> T {
    let spinner = Spinner(BARS.add(ProgressBar::new(u16::MAX.into()).with_message(message)));
    style(&spinner.0, "{spinner} {msg} ({elapsed})");
    spinner.0.enable_steady_tick(Duration::from_millis(120));
    let result = work(&spinner);
    spinner.0.finish_and_clear();
    result
}

/// Does `work` behind a spinner that shows what `progress` says, if there is a terminal.
pub(crate) fn narrate<T>(
    message: String,
    progress: impl Fn() -> String + Sync,
    work: impl FnOnce() -> T,
) -> T {
    watch(message.clone(), |Spinner(bar)| {
        let (running, finished) = mpsc::channel::<()>();
        let (message, progress) = (&message, &progress);

        thread::scope(|scope| {
            scope.spawn(move || {
                while !bar.is_hidden() {
                    bar.set_message(format!("{message}: {}", progress()));
                    if finished.recv_timeout(Duration::from_millis(250))
                        != Err(RecvTimeoutError::Timeout)
                    {
                        break;
                    }
                }
            });
            let result = work();
            drop(running);
            result
        })
    })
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

    /// Becomes a bar for this `stage`, of which this many 65,536ths are `done`.
    fn advance(&self, stage: &'static str, done: u16) {
        self.0.set_prefix(stage);
        self.0.set_position(done.into());
        style(
            &self.0,
            "{msg}: the drive is {prefix} {wide_bar} {percent}% ({elapsed})",
        );
    }

    fn tell(&self, text: impl Display) {
        self.0.suspend(|| tell(text));
    }
}

/// A bar for work on `bytes` bytes, if there is a terminal. It vanishes when it is dropped.
pub(crate) fn bar(message: String, bytes: u64) -> ProgressBar {
    styled(
        message,
        bytes,
        "{msg} {wide_bar} {bytes}/{total_bytes} ({eta} left)",
    )
}

/// A [`bar`] as a function that takes the sectors that are done and all that there are. The bar shows only
/// while some are not done.
pub(crate) fn sectors(message: String) -> impl FnMut(u64, u64) {
    let mut shown = None;

    move |done, all| {
        let bar = shown.get_or_insert_with(|| bar(message.clone(), 0));

        bar.set_length(all * Sectors::ONE.size());
        bar.set_position(done * Sectors::ONE.size());
        shown.take_if(|_| done >= all);
    }
}

/// A [`bar`] for work that has no unit.
pub(crate) fn share(message: String) -> ProgressBar {
    styled(message, 1, "{msg} {wide_bar} {percent}% ({eta} left)")
}

fn style(bar: &ProgressBar, template: &str) {
    if let Ok(style) = ProgressStyle::with_template(template) {
        bar.set_style(style);
    }
}

fn styled(message: String, len: u64, template: &str) -> ProgressBar {
    let bar = BARS.add(
        ProgressBar::new(len)
            .with_message(message)
            .with_finish(ProgressFinish::AndClear),
    );
    style(&bar, template);
    bar.enable_steady_tick(Duration::from_millis(500));
    bar
}

/// Seconds since 1970, as a local time.
pub(crate) fn time(seconds: u64) -> String {
    local(seconds, "%F %T %Z")
}

/// Seconds since 1970, as a local date.
pub(crate) fn date(seconds: u64) -> String {
    local(seconds, "%F")
}

fn local(seconds: u64, format: &str) -> String {
    let time = i64::try_from(seconds)
        .ok()
        .and_then(|seconds| Timestamp::from_second(seconds).ok());
    time.map_or("an unknown time".into(), |time| {
        time.to_zoned(TimeZone::system())
            .strftime(format)
            .to_string()
    })
}

/// The result of a scan.
pub(crate) fn scanned(sectors: Sectors) -> String {
    match sectors {
        Sectors::ZERO => "the scan found no new flaws".into(),
        _ => format!("the scan found {sectors} flawed sector(s), which will receive no data"),
    }
}
