// SPDX-License-Identifier: GPL-2.0

//! The notice volume: a small ISO 9660 file system that tells any computer what the disc is.

mod boot;
mod directory;

use crate::{
    base::{
        codec::encode,
        invariant::Bug,
        units::{DiscSector, Sectors, Span, SECTOR_BYTES},
    },
    error::{Error, Result},
};
use directory::{both16, both32, Entry};

/// The most sectors for files: 256 MiB.
pub const MAX_SECTORS: Sectors = Sectors(128 * 1024);

/// The most files, with the readme. The directory has room for the rest of the guide on top.
const MAX_FILES: usize = 64;

/// The first sector that the notice volume uses. Everything but the large files lies within one
/// write unit.
pub(crate) const DESCRIPTOR: Sectors = Sectors(16);
const LITTLE_PATH_TABLE: Sectors = Sectors(19);
const BIG_PATH_TABLE: Sectors = Sectors(20);
const CATALOG: Sectors = Sectors(21);
const README: Sectors = Sectors(22);
const ROOT: Sectors = Sectors(23);
pub(crate) const END: Sectors = Sectors(32);
const PATH_TABLE_BYTES: u32 = 10;

/// The name, the first sector and the most sectors of each file of a [`Guide`]. The two large files lie
/// between the superblocks, so they take no room from the volume.
pub(crate) const GUIDE_FILES: [(&str, Sectors, Sectors); 3] = [
    (README_NAME, README, Sectors(1)),
    (FORMAT_NAME, Sectors(194), Sectors(30)),
    (READER_NAME, Sectors(226), Sectors(30)),
];

/// The name of [`Guide::readme`] on a disc.
pub const README_NAME: &str = "readme.txt";
/// The name of [`Guide::format`] on a disc.
pub const FORMAT_NAME: &str = "optiblk-format.txt";
/// The name of [`Guide::reader`] on a disc.
pub const READER_NAME: &str = "optiblk-reader.py";

/// The publisher, at offset 318 of the descriptor. It identifies a notice volume, because a user may
/// give any disc the same volume name.
const PUBLISHER: &[u8] = b"OPTIBLK NOTICE VOLUME";

/// What a notice says.
pub(crate) struct Message {
    /// The name of the volume, at offset 40 of the descriptor.
    name: &'static [u8],
    text: &'static str,
}

/// The notice at the start of the disc, for a computer that reads the disc without optiblk.
pub(crate) const OUTER: Message = Message {
    name: b"OPTIBLK ",
    text: "This disc holds an optiblk volume.\r
\r
Its files are not here. They are in a file system whose sectors the optiblk\r
driver for Linux finds on the disc and presents as an ordinary disk:\r
\r
    optiblk attach /dev/sr0\r
    mount /dev/optiblk0 /mnt\r
\r
Do not write to the disc, add a session or close it with any other program.\r
",
};

/// The notice inside a volume that has no file system yet, for a user who mounts that volume.
pub(crate) const INNER: Message = Message {
    name: b"OPTIBLK_EMPTY ",
    text: "This optiblk volume is empty, and needs a file system.\r
\r
Unmount it and make one, which takes the place of this notice:\r
\r
    mkudffs /dev/optiblk0\r
\r
mkfs.ext4 and mkfs.vfat work as well.\r
",
};

impl Message {
    /// Whether `sector` is the descriptor of a volume with this message.
    pub(crate) fn is_in(&self, sector: &[u8]) -> bool {
        sector[40..].starts_with(self.name) && sector[318..].starts_with(PUBLISHER)
    }
}

/// A file of the user's.
#[derive(Clone, Copy)]
pub struct File<'a> {
    /// The file's name, without a folder.
    pub name: &'a str,
    /// The file's contents.
    pub data: &'a [u8],
}

/// The texts by which a disc explains itself. A text that is empty gets no file.
#[derive(Clone, Copy, Default)]
pub struct Guide<'a> {
    /// What the disc is and how to get at its files, in the place of a short general text.
    pub readme: &'a [u8],
    /// The description of the disc's format.
    pub format: &'a [u8],
    /// A program that decodes the disc.
    pub reader: &'a [u8],
}

/// What the tool and the user add to the notice volume.
#[derive(Clone, Copy, Default)]
pub struct Extras<'a> {
    /// The disc's explanation of itself.
    pub guide: Guide<'a>,
    /// An El Torito boot image.
    pub boot: Option<&'a [u8]>,
    /// Further files.
    pub files: &'a [File<'a>],
}

impl<'a> Extras<'a> {
    /// The files in the order in which they lie.
    fn all(self) -> impl Iterator<Item = File<'a>> + Clone {
        let boot = self.boot.map(|data| File {
            name: "boot.img",
            data,
        });
        boot.into_iter().chain(self.files.iter().copied())
    }

    /// The sectors that the files take. Fails if the files cannot be put in a notice volume.
    pub fn sectors(self) -> Result<Sectors> {
        let sectors = self
            .all()
            .map(|file| file.data.len().div_ceil(SECTOR_BYTES))
            .fold(0, usize::saturating_add);
        if sectors > MAX_SECTORS.index() {
            return Err(Error::BadPlan(
                "the notice volume takes at most 256 MiB of files",
            ));
        }
        if self.boot.is_some_and(<[u8]>::is_empty) {
            return Err(Error::BadPlan("the boot image is empty"));
        }
        let texts = self.texts(&OUTER).into_iter().zip(GUIDE_FILES);

        if texts
            .clone()
            .any(|(text, (.., room))| text.len() > room.bytes())
        {
            return Err(Error::BadPlan("a text of the disc's guide is too long"));
        } else if self.all().count() >= MAX_FILES {
            return Err(Error::BadPlan(
                "the notice volume takes at most 64 files, with its readme",
            ));
        }
        directory::check(self.entries(&OUTER, DiscSector(0), DiscSector(0)))
            .map_err(Error::BadPlan)?;
        Ok(Sectors::of_count(sectors))
    }

    /// The contents of each of the [`GUIDE_FILES`].
    fn texts(self, message: &Message) -> [&'a [u8]; 3] {
        let Guide {
            readme,
            format,
            reader,
        } = self.guide;

        [
            if readme.is_empty() {
                message.text.as_bytes()
            } else {
                readme
            },
            format,
            reader,
        ]
    }

    /// The first sector and the length of the guide's two large files in the head.
    pub(crate) fn guide_sectors(self) -> [(Sectors, Sectors); 2] {
        let [_, (_, format, _), (_, reader, _)] = GUIDE_FILES;
        let len = |text: &[u8]| Sectors::of_count(text.len().div_ceil(2 * SECTOR_BYTES) * 2);

        [
            (format, len(self.guide.format)),
            (reader, len(self.guide.reader)),
        ]
    }

    /// The user's files, from `at` on.
    fn file_entries(self, mut at: DiscSector) -> impl Iterator<Item = Entry<'a>> + Clone {
        self.all().map(move |File { name, data }| {
            let entry = Entry {
                name,
                at,
                len: data.len(),
            };
            at = at + Sectors::of_count(data.len().div_ceil(SECTOR_BYTES));
            entry
        })
    }

    fn entries(
        self,
        message: &Message,
        head: DiscSector,
        files: DiscSector,
    ) -> impl Iterator<Item = Entry<'a>> + Clone {
        let texts = self.texts(message).into_iter().zip(GUIDE_FILES);
        let guide =
            texts
                .filter(|(text, _)| !text.is_empty())
                .map(move |(text, (name, offset, _))| Entry {
                    name,
                    at: head + offset,
                    len: text.len(),
                });

        guide.chain(self.file_entries(files))
    }

    /// Writes the volume into the zeroed `image`, which will lie at `head` and has room for the
    /// files from its sector `files` on.
    pub(crate) fn encode(
        self,
        message: &Message,
        image: &mut [u8],
        head: DiscSector,
        files: Sectors,
    ) -> core::result::Result<(), Bug> {
        let entries = self.entries(message, head, head + files);

        for (file, entry) in self.all().zip(self.file_entries(head + files)) {
            put(image, (entry.at - head).bytes(), file.data)?;
        }
        for (text, (_, offset, _)) in self.texts(message).into_iter().zip(GUIDE_FILES) {
            if !text.is_empty() {
                put(image, offset.bytes(), text)?;
            }
        }
        let root = directory::encode(&mut image[ROOT.bytes()..END.bytes()], head + ROOT, entries)?;

        encode(&mut image[LITTLE_PATH_TABLE.bytes()..], |out| {
            out.u16(1).u32(root.at.0).u16(1);
        })?;
        encode(&mut image[BIG_PATH_TABLE.bytes()..], |out| {
            out.u16(1).u32(root.at.0.swap_bytes()).u16(0x100);
        })?;

        let volume = Span::at(head, Sectors::in_buffer(image));
        let mut terminator = DESCRIPTOR + Sectors::ONE;

        descriptor(&mut image[DESCRIPTOR.bytes()..], message, volume, root)?;
        if let Some(data) = self.boot {
            boot::record(&mut image[terminator.bytes()..], head + CATALOG)?;
            boot::catalog(&mut image[CATALOG.bytes()..], data, head + files)?;
            terminator += Sectors::ONE;
        }
        put(image, terminator.bytes(), b"\xffCD001\x01")
    }
}

/// Copies `field` to this `offset` in `buffer`.
fn put(buffer: &mut [u8], offset: usize, field: &[u8]) -> core::result::Result<(), Bug> {
    encode(buffer, |out| {
        out.skip(offset).bytes(field);
    })?;
    Ok(())
}

/// Writes the primary volume descriptor into the zeroed `sector`.
fn descriptor(
    sector: &mut [u8],
    message: &Message,
    volume: Span<DiscSector>,
    root: Entry<'_>,
) -> core::result::Result<(), Bug> {
    sector[8..72].fill(b' ');
    sector[190..813].fill(b' ');
    for date in sector[813..881].chunks_mut(17) {
        date[..16].fill(b'0');
    }
    sector[881] = 1;
    put(sector, 0, b"\x01CD001\x01")?;
    put(sector, 40, message.name)?;
    put(sector, 318, PUBLISHER)?;
    encode(&mut sector[80..], |out| both32(out, volume.end.0))?;
    encode(&mut sector[120..], |out| {
        both16(out, 1);
        both16(out, 1);
        both16(out, 2048);
        both32(out, PATH_TABLE_BYTES);
        out.u32((volume.start + LITTLE_PATH_TABLE).0).u32(0);
        out.u32((volume.start + BIG_PATH_TABLE).0.swap_bytes())
            .u32(0);
    })?;
    directory::record(&mut sector[156..], root, &[0], &[])?;
    Ok(())
}
