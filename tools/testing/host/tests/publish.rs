// SPDX-License-Identifier: GPL-2.0

//! Publishing a log as UDF, with trees that stand for those of a mounted file system.

mod power;
mod sessions;
mod trees;

use optiblk::{
    archive::Archive,
    publish::{publish, Ending, Report, State},
    tree::{Attributes, Contents, Node, Run, Tree},
    udf::{
        entry::{Data, Entry, Kind as EntryKind},
        reader::Reader,
    },
};
use optiblk_core::{
    base::units::{DiscSector, LogicalSector},
    device::Drive,
    layout::common::Options,
};
use optiblk_sim::{Media, Quirk};
use optiblk_testing::{bytes, Kind, Model, Op, Rig, TestHost, MIB};
use std::collections::BTreeMap;

const CD_R: Kind = Kind::Sequential(Media::CdR);
const DISCS: [Kind; 4] = [CD_R, Kind::Sequential(Media::DvdR), Kind::Dvd, Kind::BluRay];

const SECTORS: u32 = 3000;

/// A detached volume whose first 2,000 sectors are written.
fn written(kind: Kind, defects_per_million: u32, seed: u64) -> (Rig, Model) {
    let rig = Rig::blank(kind, 256 * MIB, defects_per_million, seed).format(Some(SECTORS));
    let mut model = Model::new(SECTORS);

    change(
        &rig,
        &mut model,
        &[
            Op::Write(0, 1000),
            Op::Flush,
            Op::Write(1000, 1000),
            Op::Write(300, 7),
            Op::Flush,
        ],
    );
    (rig, model)
}

/// Attaches, checks the contents, does the `ops`, and detaches.
fn change(rig: &Rig, model: &mut Model, ops: &[Op]) {
    let mut volume = rig.attach().unwrap();

    model.check(&mut volume);
    model.run(&mut volume, ops).unwrap();
    volume.close().unwrap();
}

pub(crate) fn empty_tree() -> Tree {
    let attributes = Attributes {
        mode: 0o755,
        ..Attributes::default()
    };

    Tree(vec![Node {
        attributes,
        has_extended_attributes: false,
        contents: Contents::Folder(vec![]),
    }])
}

pub(crate) fn add(tree: &mut Tree, folder: usize, name: &str, contents: Contents) -> usize {
    tree.add(
        folder,
        name,
        Attributes {
            mode: 0o640,
            user: 1000,
            ..Attributes::default()
        },
        contents,
    )
}

/// A file that lacks the last 5 bytes of these runs, each of which has a start unless it is a hole.
pub(crate) fn file(runs: &[(Option<u32>, u64)]) -> Contents {
    let size = runs.iter().map(|run| 2048 * run.1).sum::<u64>() - 5;

    Contents::File(
        size,
        runs.iter()
            .map(|&(start, sectors)| Run {
                start: start.map(LogicalSector),
                sectors,
            })
            .collect(),
    )
}

/// Files of every shape, and `folders` with this many small `files` each.
pub(crate) fn sample_tree(folders: u32, files: u32) -> Tree {
    let mut tree = empty_tree();
    let scattered: Vec<_> = (0..600).map(|index| (Some(index * 3), 1)).collect();

    add(&mut tree, 0, "large", file(&[(Some(0), 1500)]));
    add(
        &mut tree,
        0,
        "sparse",
        file(&[(None, 700), (Some(1990), 30), (None, 3)]),
    );
    add(&mut tree, 0, "scattered", file(&scattered));
    add(&mut tree, 0, "empty", Contents::File(0, vec![]));
    add(&mut tree, 0, "inline", Contents::Inline(b"tiny".into()));
    add(&mut tree, 0, "long inline", Contents::Inline(vec![7; 3000]));
    for number in 0..folders {
        let parent = if number % 3 == 0 {
            0
        } else {
            tree.0.len() - 1 - files as usize
        };
        let folder = add(
            &mut tree,
            parent,
            &format!("папка {number}"),
            Contents::Folder(vec![]),
        );

        for index in 0..files {
            add(
                &mut tree,
                folder,
                &format!("photo {index}.jpg"),
                file(&[(Some((number * files + index) % 2000), 1)]),
            );
        }
    }
    tree
}

pub(crate) fn ending(seal: bool) -> Ending {
    if seal {
        Ending::Seal(None)
    } else {
        Ending::GoOn
    }
}

/// Publishes the present of the volume, which has the files of this `tree`.
pub(crate) fn try_publish(rig: &Rig, tree: &Tree, seal: bool) -> anyhow::Result<Report> {
    let mut archive = Archive::open(Box::new(rig.copy().device()), &Options::default())?;
    let optiblk_core::volume::Status::Log(status) = archive.status() else {
        panic!("no log")
    };
    let state = State {
        volume: status.condition.superblock.id(),
        point: status.point.number,
        tree,
        placement: &archive.placement()?,
    };

    publish::<TestHost>(
        &mut rig.device(),
        &state,
        ending(seal),
        false,
        &mut |_, _| {},
    )
}

/// The contents of each file by its path.
pub(crate) type Files = BTreeMap<String, Vec<u8>>;

/// The files of a `tree` in a volume with the contents of this `model`.
pub(crate) fn expected(tree: &Tree, model: &Model) -> Files {
    let (image, mut files) = (model.image(), Files::new());

    tree.for_each_path(|path, node| {
        let data = match &tree.0[node].contents {
            Contents::Inline(data) => data.clone(),
            Contents::File(size, runs) => {
                let piece = |run: &Run| {
                    let len = bytes(run.sectors.try_into().unwrap());

                    run.start.map_or(vec![0; len], |start| {
                        image[bytes(start.0)..][..len].to_vec()
                    })
                };

                runs.iter()
                    .flat_map(piece)
                    .take((*size).try_into().unwrap())
                    .collect()
            }
            _ => return,
        };

        files.insert(path.display().to_string(), data);
    });
    files
}

/// The files that a computer finds with a drive that only reads, from the anchor of the last session on.
fn mounted(rig: &Rig) -> Files {
    let mut drive = rig.copy().with_quirks(&[Quirk::Reader]).device();
    let session = drive.medium().unwrap().last_session.0;
    let mut read = |at: DiscSector, data: &mut [u8]| Ok(drive.read(at, data, false)?);
    let (mut reader, mut files) = (Reader::new(&mut read), Files::new());
    let mut field = |at: u32, offset: usize| {
        u32::from_le_bytes(
            *reader.block(DiscSector(at)).unwrap()[offset..]
                .first_chunk()
                .unwrap(),
        )
    };
    let sequence = field(session + 256, 20);
    let file_set = field(sequence + 2, 188) + field(sequence + 3, 252);
    let mut pending = vec![(String::new(), reader.root(DiscSector(file_set)).unwrap())];

    while let Some((path, at)) = pending.pop() {
        let (entry, _) = reader.entry(at).unwrap();

        match entry {
            Entry {
                kind: EntryKind::Folder,
                ..
            } => {
                let identifiers = reader.identifiers(at, &entry).unwrap();

                assert_eq!(
                    reader.entry(identifiers[0].entry).unwrap().0.kind,
                    EntryKind::Folder
                );
                pending.extend(
                    identifiers[1..]
                        .iter()
                        .map(|found| (format!("{path}/{}", decode_name(&found.name)), found.entry)),
                );
            }
            Entry {
                kind: EntryKind::Link,
                ..
            } => {}
            Entry {
                data: Data::Embedded(data),
                ..
            } => drop(files.insert(path, data)),
            Entry {
                data: Data::Extents(extents),
                size,
                ..
            } => {
                let sectors = extents.iter().flat_map(|extent| {
                    (0..extent.sectors).map(|index| extent.start.unwrap().0 + index)
                });
                let mut data: Vec<_> = sectors
                    .map(|at| reader.block(DiscSector(at)).unwrap())
                    .collect::<Vec<_>>()
                    .concat();

                data.truncate(size.try_into().unwrap());
                files.insert(path, data);
            }
        }
    }
    files
}

fn decode_name(name: &[u8]) -> String {
    match name[0] {
        8 => name[1..].iter().map(|&byte| char::from(byte)).collect(),
        _ => String::from_utf16(
            &name[1..]
                .chunks(2)
                .map(|pair| u16::from_be_bytes([pair[0], pair[1]]))
                .collect::<Vec<_>>(),
        )
        .unwrap(),
    }
}

#[track_caller]
pub(crate) fn assert_shows(rig: &Rig, files: &Files) {
    let found = mounted(rig);

    assert_eq!(
        found.keys().collect::<Vec<_>>(),
        files.keys().collect::<Vec<_>>()
    );
    for (path, data) in files {
        assert!(found[path] == *data, "{path} differs");
    }
}
