// SPDX-License-Identifier: GPL-2.0

//! The three files by which a disc explains itself: a readme, the format's description, and a reader.

use jiff::Timestamp;
use optiblk_core::{
    base::{time::UnixNanos, units::PointNumber},
    ondisc::{
        notice::{Guide, FORMAT_NAME, READER_NAME, README_NAME},
        superblock::{Label, LayoutKind},
    },
};

const READER: &str = include_str!("../../reader/optiblk-reader.py");
const FORMAT: &str = include_str!("../../../Documentation/format.md");
const MDT_FORMAT: &str = include_str!("../../../Documentation/mdt-format.md");
const SLIP_FORMAT: &str = include_str!("../../../Documentation/slip-format.md");

/// The texts for one disc.
pub struct Texts {
    readme: String,
    format: String,
}

fn date(time: UnixNanos) -> String {
    let time = Timestamp::from_nanosecond(time.0.into()).unwrap_or_default();

    time.strftime("%F").to_string()
}

/// How to get at the files and their history, with optiblk and without.
fn instructions(layout: LayoutKind) -> String {
    let history = match layout {
        LayoutKind::Log => format!(
            "
The disc keeps every earlier state of the files. To list them and get one:

    optiblk history /dev/sr0
    mount -t optiblk -o at=NUMBER /dev/sr0 /mnt

or without optiblk:

    python3 {READER_NAME} disc.img points
    python3 {READER_NAME} disc.img volume NUMBER >volume.img

If the disc has rotted and has parity, 'optiblk copy' repairs it, and so does:

    python3 {READER_NAME} disc.img repair >repaired.img
"
        ),
        LayoutKind::Mdt | LayoutKind::Slip => String::new(),
    };

    format!(
        "On Linux with the optiblk driver, mount the disc:

    mount -t optiblk /dev/sr0 /mnt

'optiblk attach /dev/sr0' gives the disk itself, and 'optiblk export' copies it.

Without optiblk, copy all sectors of the disc to a file, each at its own
position and with zeros for those that cannot be read, as ddrescue does.
Then the program beside this text makes an ordinary disk image of it:

    ddrescue -b 2048 /dev/sr0 disc.img
    python3 {READER_NAME} disc.img volume >volume.img

Linux mounts volume.img, and 7-Zip opens it. A disc that has not been closed
needs a drive that can write it, since others show only its closed sessions.
{history}
{FORMAT_NAME} describes every byte, should the program no longer run.

Do not write to the disc, add a session or close it with any other program.
"
    )
}

impl Texts {
    fn new(layout: LayoutKind, label: Label, created: UnixNanos, contents: &str) -> Self {
        let readme = format!(
            "This disc holds an optiblk volume.\n\nLabel:      {}\nFormatted:  {}\n\n{contents}\n\n{}",
            label.as_str(),
            date(created),
            instructions(layout)
        );
        let pages: &[_] = match layout {
            LayoutKind::Log => &[FORMAT],
            LayoutKind::Mdt => &[FORMAT, MDT_FORMAT],
            LayoutKind::Slip => &[FORMAT, SLIP_FORMAT, MDT_FORMAT],
        };

        Self {
            readme: readme.replace('\n', "\r\n"),
            format: pages.join("\n"),
        }
    }

    /// For the notice volume of a disc that is formatted at the time `created`.
    pub fn for_notice(layout: LayoutKind, label: Label, created: UnixNanos) -> Self {
        Self::new(
            layout,
            label,
            created,
            "The volume's files are not in this folder. They lie in a file system whose\n\
             sectors are spread over the disc.",
        )
    }

    /// For a tree that shows a `point`, and is published at the time `now`.
    pub fn for_publication(
        label: Label,
        created: UnixNanos,
        point: PointNumber,
        now: UnixNanos,
    ) -> Self {
        let contents = format!(
            "The other folders of this disc show the volume's files as they were at its\n\
             point {point}, which was published on {}. Any computer can read them.\n\
             The rest of this text is about the volume itself, which may be newer.",
            date(now)
        );

        Self::new(LayoutKind::Log, label, created, &contents)
    }

    /// The texts as a notice volume takes them.
    pub fn guide(&self) -> Guide<'_> {
        Guide {
            readme: self.readme.as_bytes(),
            format: self.format.as_bytes(),
            reader: READER.as_bytes(),
        }
    }

    /// The name and the contents of each file.
    pub fn files(&self) -> [(&str, &[u8]); 3] {
        let Guide {
            readme,
            format,
            reader,
        } = self.guide();

        [
            (FORMAT_NAME, format),
            (READER_NAME, reader),
            (README_NAME, readme),
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use optiblk_core::ondisc::notice::Extras;

    #[test]
    fn the_guide_of_every_layout_fits_the_head_with_the_longest_label() {
        let label = Label::new(&"x".repeat(64)).unwrap();

        for layout in [LayoutKind::Log, LayoutKind::Mdt, LayoutKind::Slip] {
            let texts = Texts::for_notice(layout, label, UnixNanos(1_700_000_000_000_000_000));
            let extras = Extras {
                guide: texts.guide(),
                ..Extras::default()
            };

            assert!(extras.sectors().is_ok());
            assert!(
                texts.readme.contains("Formatted:  2023-11-14\r\n")
                    && texts.readme.contains(label.as_str())
            );
        }
    }
}
