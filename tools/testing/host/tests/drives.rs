// SPDX-License-Identifier: GPL-2.0

//! The ways in which real drives differ, and the states in which people have their discs.

mod closing;
mod disc_states;
mod read_back;
mod records;
mod replies;
mod sense_codes;
mod settings;

use crate::conformance::reattach;
use optiblk_core::{
    base::units::Sectors,
    device::mmc::Data,
    error::Result,
    layout::common::{format::Plan, Options},
    ops::format::format,
};
use optiblk_sim::{Damage, Media, Quirk};
use optiblk_testing::{Kind, MdtVolume, Model, Op, Player, Rig, TestHost, Writable, MIB};
use std::{cell::RefCell, rc::Rc};

const CD_R: Kind = Kind::Sequential(Media::CdR);
const DVD_R: Kind = Kind::Sequential(Media::DvdR);
const CD_RW: Kind = Kind::Rewritable(Media::CdRw);
const DVD_RW: Kind = Kind::Rewritable(Media::DvdRw);
const DVD_PLUS_RW: Kind = Kind::Rewritable(Media::DvdPlusRw);
const DVD_RAM: Kind = Kind::Rewritable(Media::DvdRam);
const BD_RE: Kind = Kind::Rewritable(Media::BdRe);

const SEQUENTIAL: [Kind; 4] = [CD_R, DVD_R, Kind::Dvd, Kind::BluRay];
const REWRITABLE: [Kind; 5] = [CD_RW, DVD_RW, DVD_PLUS_RW, DVD_RAM, BD_RE];

const READ: u8 = 0x28;
const WRITE: u8 = 0x2a;

/// The size of the volumes here, and two commits for them.
const SECTORS: u32 = 1000;
const WORK: [Op; 4] = [Op::Write(0, 400), Op::Flush, Op::Write(0, 9), Op::Flush];

fn blank(kind: Kind, quirks: &[Quirk]) -> Rig {
    Rig::blank(kind, 32 * MIB, 0, 0).with_quirks(quirks)
}

fn try_format(rig: &Rig, plan: Plan<'_>) -> Result {
    let sectors = plan.sectors.or(Some(Sectors(SECTORS)));

    format::<TestHost>(&mut rig.device(), &Plan { sectors, ..plan }).map(drop)
}

fn formatted(kind: Kind, quirks: &[Quirk]) -> Rig {
    let rig = blank(kind, quirks);

    assert_eq!(
        try_format(&rig, Plan::default()),
        Ok(()),
        "{kind:?} {quirks:?}"
    );
    rig
}

fn attach<L: Writable>(rig: &Rig) -> (Player<L>, Model) {
    let options = Options {
        buffer_sectors: Sectors(1024),
        ..Options::default()
    };

    (Player::open(rig, &options).unwrap(), Model::new(SECTORS))
}

/// Asserts that the volume on `rig` takes [`WORK`] without a forbidden write, and keeps it.
#[track_caller]
fn assert_works<L: Writable>(rig: &Rig, case: &str) {
    let (mut volume, mut model) = attach::<L>(rig);

    assert_eq!(
        (model.run(&mut volume, &WORK), rig.stats().violations),
        (Ok(()), 0),
        "{case}"
    );
    reattach(rig, volume, &model);
}

/// Damages the place where a `sector` of an `mdt` volume is written, so that it will not read back.
fn weaken_home(rig: &Rig, volume: &MdtVolume, sector: u32) {
    rig.damage(
        volume.status().geometry.data.start.0 + sector,
        1,
        Damage::Weak,
    );
}

/// Sends a command as another program would, and asserts that the drive accepts it.
#[track_caller]
fn send(rig: &Rig, cdb: &[u8], data: &[u8]) {
    use optiblk_core::{base::time::Duration, device::mmc::Transport};

    let execute =
        |cdb: &[u8], mut data: Data<'_>| rig.clone().execute(cdb, &mut data, Duration::ZERO);
    let is_ready = (0..100).any(|_| execute(&[0; 6], Data::None).is_ok());

    assert!(is_ready);
    execute(
        cdb,
        if data.is_empty() {
            Data::None
        } else {
            Data::Out(data)
        },
    )
    .unwrap();
}

/// Sends WRITE(10) as another program would.
#[track_caller]
fn send_write(rig: &Rig, at: u32, data: &[u8]) {
    let ([a, b, c, d], [.., high, low]) = (at.to_be_bytes(), (data.len() / 2048).to_be_bytes());

    send(rig, &[WRITE, 0, a, b, c, d, 0, high, low, 0], data);
}

/// Sends the write parameters page with these bytes 2 and 3, as another program would.
#[track_caller]
fn send_page(rig: &Rig, write_type: u8, track_mode: u8) {
    let mut list = [0; 60];

    list[8..13].copy_from_slice(&[5, 50, write_type, track_mode, 8]);
    send(rig, &[0x55, 0x10, 0, 0, 0, 0, 0, 0, 60, 0], &list);
}

/// A command, and what was sent with it.
type Command = (Vec<u8>, Vec<u8>);

/// The commands that the drive gets from now on.
fn watch(rig: &Rig) -> Rc<RefCell<Vec<Command>>> {
    let commands = Rc::<RefCell<Vec<_>>>::default();
    let list = commands.clone();

    rig.set_quirk(move |cdb, data, result| {
        let sent = match data {
            Data::Out(data) if cdb[0] != WRITE => data.to_vec(),
            _ => vec![],
        };

        list.borrow_mut().push((cdb.to_vec(), sent));
        result
    });
    commands
}
