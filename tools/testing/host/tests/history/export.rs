// SPDX-License-Identifier: GPL-2.0

//! Export of every layout, whole, damaged and truncated.

use super::*;
use optiblk_core::{
    error::Error,
    layout::common::{
        format::{Plan, SlipChoices},
        Overwrite, Share,
    },
    ondisc::superblock::LayoutKind,
    ops::format::format,
};
use optiblk_sim::Damage;
use optiblk_testing::{pattern, MdtVolume, Player, SlipVolume, Writable};

pub(crate) fn layouts() -> impl Iterator<Item = (LayoutKind, Kind)> {
    let log = KINDS.map(|kind| (LayoutKind::Log, kind));
    log.into_iter()
        .chain(Kind::SLIP.map(|kind| (LayoutKind::Slip, kind)))
        .chain(Kind::MDT.map(|kind| (LayoutKind::Mdt, kind)))
}

/// A volume to which `ops` have been done.
pub(crate) fn written(
    layout: LayoutKind,
    kind: Kind,
    defects_per_million: u32,
    ops: &[Op],
) -> (Rig, Model) {
    fn run<L: Writable>(volume: Result<Player<L>>, model: &mut Model, ops: &[Op]) {
        let mut volume = volume.unwrap();
        model
            .run(&mut volume, ops)
            .and_then(|()| volume.close())
            .unwrap();
    }
    let slip = layout == LayoutKind::Slip;
    // A disk's defects are longer than data may slip, and a CD's are counted by the sector.
    let defects = match kind {
        Kind::Disk if slip => 0,
        _ if kind.unit() == 1 => defects_per_million / 16,
        _ => defects_per_million,
    };
    let (rig, mut model) = (Rig::blank(kind, 64 * MIB, defects, 1), Model::new(SECTORS));
    let plan = Plan {
        layout: Some(layout),
        sectors: Some(Sectors(SECTORS)),
        spares: slip.then_some(Share::Sectors(Sectors(30 * MIB))),
        slip: SlipChoices {
            overwrite: slip.then_some(Overwrite::Relocate),
            ..SlipChoices::default()
        },
        ..Plan::default()
    };
    format::<TestHost>(&mut rig.device(), &plan).unwrap();
    let options = Options::default();
    match layout {
        LayoutKind::Log => run(Volume::open(&rig, &options), &mut model, ops),
        LayoutKind::Slip => run(SlipVolume::open(&rig, &options), &mut model, ops),
        LayoutKind::Mdt => run(MdtVolume::open(&rig, &options), &mut model, ops),
    }
    (rig, model)
}

/// The last position that has this version of a sector.
pub(crate) fn position(rig: &Rig, sector: u32, version: u32) -> u32 {
    (0..64 * MIB)
        .rfind(|&at| rig.peek(at, 1) == pattern(sector, 1, version))
        .unwrap()
}

#[test]
fn every_layout_is_exported_and_streamed_as_the_driver_reads_it() {
    for (layout, kind) in layouts() {
        let (rig, model) = written(layout, kind, 20_000, &workload(4, SECTORS, 100));
        let (written, mut archive, mut stream) =
            (rig.stats().sectors_written, archive(&rig, None), Vec::new());
        let (image, found) = export(&mut archive);
        assert!(image == model.image(), "{layout:?} on {kind:?}");
        assert_eq!((found, archive.is_in_doubt()), (Findings::default(), false));
        assert_eq!(
            archive.stream(&mut stream, &mut |_, _| ()).unwrap(),
            Findings::default()
        );
        assert!(stream == image);
        assert_eq!(rig.stats().sectors_written, written);
    }
}

#[test]
fn a_foreign_disc_is_copied_but_for_what_cannot_be_read() {
    let mut data = pattern(0, 2000, 1);
    let rig = Rig::pressed(&data, &[]);
    rig.damage(704, 16, Damage::Unreadable);
    let (image, found) = export(&mut archive(&rig, None));
    assert_eq!(
        numbers(&found.damaged, |sector| sector.0),
        Vec::from_iter(704..720)
    );
    data[bytes(704)..bytes(720)].fill(0);
    assert!(image == data);
}

#[test]
fn damage_costs_what_the_driver_cannot_read_and_is_listed() {
    for ((layout, kind), damage) in
        layouts().flat_map(|case| [(case, Damage::Unreadable), (case, Damage::Corrupt)])
    {
        let (rig, model) = written(layout, kind, 0, &[Op::Write(0, SECTORS)]);
        rig.damage(position(&rig, 300, 1), 1, damage);
        let (image, found) = export(&mut archive(&rig, None));
        let options = Options {
            read_only: true,
            ..Options::default()
        };
        let survey = match layout {
            LayoutKind::Log => model.survey(&mut Volume::open(&rig, &options).unwrap()),
            LayoutKind::Slip => model.survey(&mut SlipVolume::open(&rig, &options).unwrap()),
            LayoutKind::Mdt => model.survey(&mut MdtVolume::open(&rig, &options).unwrap()),
        };
        let lost = numbers(&found.damaged, |sector| sector.0);
        assert!(
            lost.contains(&300) && lost.iter().all(|&sector| survey[sector as usize].is_none()),
            "{layout:?} {kind:?} {lost:?}"
        );
        let wanted: Vec<_> = (0..SECTORS)
            .flat_map(|sector| pattern(sector, 1, (!lost.contains(&sector)).into()))
            .collect();
        assert!(image == wanted);
        let mut failing = [lost, numbers(&found.guessed, |sector| sector.0)].concat();
        failing.sort_unstable();
        assert_eq!(numbers(&check(&rig).damaged, |sector| sector.0), failing);
    }
}

#[test]
fn a_truncated_log_gives_the_points_before_the_cut() {
    for kind in [Kind::Disk, Kind::Dvd] {
        let story = Story::random(kind, 2);
        let all = points(&story.rig);
        for index in [0, 5, all.len() / 2, all.len() - 1] {
            let copy = Rig::disk(&story.rig.peek(0, all[index].0.end.0 + 4));
            assert!(matches!(copy.attach(), Err(Error::Truncated { .. })));
            let mut archive = archive(&copy, None);
            assert!(archive.is_in_doubt() && archive.notices()[0].contains("truncated"));
            assert_eq!(archive.points().unwrap(), all[..=index]);
            assert!(
                export(&mut archive).0 == story.past[index].0.image(),
                "{kind:?} {index}"
            );
        }
    }
}

#[test]
fn a_truncated_mdt_or_slip_image_gives_what_lies_before_the_cut() {
    for layout in [LayoutKind::Mdt, LayoutKind::Slip] {
        let (rig, _) = written(layout, Kind::Disk, 0, &[Op::Write(0, SECTORS)]);
        let mut archive = archive(&Rig::disk(&rig.peek(0, position(&rig, 640, 1))), None);
        let (image, found) = export(&mut archive);
        assert!(
            archive.is_in_doubt() && image == [pattern(0, 640, 1), pattern(640, 360, 0)].concat()
        );
        let lists = [&found.damaged, &found.guessed].map(|list| numbers(list, |sector| sector.0));
        let wanted = if layout == LayoutKind::Mdt {
            [640..SECTORS, 0..0]
        } else {
            [0..0, 0..640]
        };
        assert_eq!(lists, wanted.map(Vec::from_iter));
    }
}

#[test]
fn what_a_truncated_copy_lacks_is_not_tried_sector_by_sector() {
    const DISC: u32 = 8192 * MIB;
    for layout in [LayoutKind::Log, LayoutKind::Slip, LayoutKind::Mdt] {
        let rig = Rig::blank(Kind::Disk, DISC, 0, 1);
        let plan = Plan {
            layout: Some(layout),
            ..Plan::default()
        };
        format::<TestHost>(&mut rig.device(), &plan).unwrap();
        let copy = Rig::disk(&rig.peek(0, MIB));
        let mut archive = archive(&copy, None);
        let exported = archive.export(|_, _| Ok(()), &mut |_, _| ()).unwrap();
        let checked = archive.check(&mut |_, _| ()).unwrap();
        // Without its checksums, no packet of an mdt is known to be zeros.
        let lost = (layout == LayoutKind::Mdt).then(|| 0..archive.sectors().0);
        for found in [exported, checked] {
            let damaged = found.damaged.iter().map(|span| span.start.0..span.end.0);
            assert!(damaged.eq(lost.clone()), "{layout:?}");
        }
        let commands = copy.stats().commands;
        assert!(
            archive.is_in_doubt() && commands < u64::from(DISC / 32),
            "{layout:?}: {commands} commands"
        );
    }
}

#[test]
fn a_packet_beyond_the_cut_is_saved_from_the_journal() {
    let (base, flushed) = written(LayoutKind::Mdt, Kind::Disk, 0, &[Op::Write(0, SECTORS)]);
    let (end, packet) = (position(&base, 640, 1), 896..896 + Kind::Disk.unit());
    let saved = (0..24).filter(|&commands| {
        let (rig, mut model) = (base.copy(), flushed.clone());
        let mut volume = MdtVolume::open(&rig, &Options::default()).unwrap();
        rig.cut_power(commands);
        let _ = model.run(&mut volume, &[Op::Write(900, 2), Op::Flush]);
        rig.power_cycle();
        let (image, found) = export(&mut archive(&Rig::disk(&rig.peek(0, end)), None));
        let data = bytes(packet.start)..bytes(packet.end);
        let saved = image[data.clone()] == model.image()[data];
        let lost = (640..SECTORS).filter(|sector| !(saved && packet.contains(sector)));
        let damaged = numbers(&found.damaged, |sector| sector.0);
        assert_eq!(damaged, Vec::from_iter(lost), "cut {commands}");
        saved
    });
    assert!(saved.count() > 0);
}

#[test]
fn lost_summaries_leave_the_rest_and_a_doubt() {
    let ops = Vec::from_iter((0..9).flat_map(|index| [Op::Write(index * 10, 10), Op::Flush]));
    let (rig, mut model) = (
        Rig::formatted(Kind::Disk, 64 * MIB, SECTORS),
        Model::new(SECTORS),
    );
    // A detach would write a mapping record, which stands in for all the summaries.
    model.run(&mut rig.attach().unwrap(), &ops).unwrap();
    records(&rig, b'S')[3..6]
        .iter()
        .for_each(|&at| rig.poke(at, &[0; 2048]));
    let mut archive = archive(&rig, None);
    let mut wanted = model.image();
    wanted[bytes(20)..bytes(40)].fill(0);
    assert!(archive.is_in_doubt() && export(&mut archive).0 == wanted);
}

#[test]
fn a_copy_without_its_hub_is_not_taken_for_a_foreign_disc() {
    let without_hub =
        |rig: &Rig| Rig::disk(&[vec![0; bytes(256)], rig.peek(256, 64 * MIB - 256)].concat());
    let (rig, model) = written(LayoutKind::Log, Kind::Dvd, 0, &[Op::Write(0, 500)]);
    assert!(export(&mut archive(&without_hub(&rig), None)).0 == model.image());
    for layout in [LayoutKind::Log, LayoutKind::Mdt, LayoutKind::Slip] {
        let copy = without_hub(&written(layout, Kind::Disk, 0, &[Op::Write(0, 500)]).0);
        assert_eq!(
            Archive::salvage(Box::new(copy.device()), None).err(),
            Some(Error::SuperblockLost)
        );
    }
    let foreign = without_hub(&Rig::disk(&pattern(0, 64 * MIB, 1)));
    assert!(archive(&foreign, None).status().outline().is_none());
}

#[test]
fn a_scratch_on_a_cd_costs_its_own_sectors_and_not_the_records_beside_them() {
    let ops = Vec::from_iter(
        (0..SECTORS)
            .step_by(50)
            .flat_map(|start| [Op::Write(start, 50), Op::Flush]),
    );
    let (rig, model) = written(LayoutKind::Log, Kind::Sequential(Media::CdR), 0, &ops);
    let scratch = Vec::from_iter((position(&rig, 0, 1)..position(&rig, 999, 20)).step_by(16));
    scratch
        .iter()
        .for_each(|&at| rig.damage(at, 1, Damage::Unreadable));
    let mut archive = archive(&rig, None);
    let (image, found) = export(&mut archive);
    let lost = numbers(&found.damaged, |sector| sector.0);
    assert!(
        !archive.is_in_doubt() && (60..=scratch.len()).contains(&lost.len()),
        "{lost:?}"
    );
    let mut wanted = model.image();
    lost.into_iter()
        .for_each(|sector| wanted[bytes(sector)..][..2048].fill(0));
    assert!(image == wanted);
}

#[test]
fn data_whose_checksums_are_lost_is_saved_and_listed() {
    let mut ops = vec![Op::Write(0, SECTORS), Op::Flush];
    ops.extend([Op::Write(600, 400), Op::Flush].repeat(12));
    let (rig, model) = written(LayoutKind::Log, Kind::Disk, 0, &ops);
    let summaries = records(&rig, b'S')
        .into_iter()
        .filter(|at| (340..1024).contains(at));
    summaries.for_each(|at| rig.poke(at, &[0; 2048]));
    let (image, found) = export(&mut archive(&rig, None));
    assert!(image == model.image() && found.damaged.is_empty());
    assert_eq!(
        numbers(&found.guessed, |sector| sector.0),
        Vec::from_iter(0..173)
    );
    assert_eq!(check(&rig).damaged, found.guessed);
}
