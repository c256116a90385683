// SPDX-License-Identifier: GPL-2.0

//! A protected and repaired disc with forged parity records, and forged mapfiles.

use crate::{forge::Records, input::Input, session::Session, Tally};
use optiblk::{
    archive::Archive,
    parity::{protect, Amount, Request},
    repair::repair,
    rescue::Mapfile,
};
use optiblk_core::{
    base::{
        host::Host,
        units::{DiscSector, Span},
    },
    ops::{
        append::{Appender, TornEnd},
        parity_page::{Page, PAYLOAD_BYTES},
    },
};
use optiblk_sim::Damage;
use optiblk_testing::{bytes, Kind, Model, Op, Rig, TestHost, MIB};
use std::{cell::OnceCell, rc::Rc};

const SECTORS: u32 = 200;

struct Sample {
    rig: Rig,
    records: Records,
    /// The positions of the pages that have the newest index, which fills three.
    pages: [u32; 3],
    image: Vec<u8>,
}

fn recover(rig: &Rig) -> anyhow::Result<Archive> {
    Archive::recover(Box::new(rig.device()), None, Box::new(|_, _| {}))
}

fn make() -> Sample {
    let (rig, mut model) = (
        Rig::formatted(Kind::Disk, 8 * MIB, SECTORS),
        Model::new(SECTORS),
    );

    for round in 0..2 {
        let mut volume = rig.attach().unwrap();

        model
            .run(&mut volume, &[Op::Write(round * 100, 100)])
            .unwrap();
        volume.close().unwrap();
        protect(
            &mut Appender::<TestHost>::open(&mut rig.device(), None, TornEnd::Refuse).unwrap(),
            &Request::new(Amount::DEFAULT),
            &mut |_, _| {},
        )
        .unwrap();
        if round == 0 {
            rig.damage(400, 8, Damage::Unreadable);
            repair::<TestHost>(
                recover(&rig).unwrap(),
                false,
                &mut |_, _| {},
                &mut |_, _| {},
            )
            .unwrap();
        }
    }
    let area = rig.attach().unwrap().status().protection.area;
    let first = (area.start.0..)
        .find(|&at| Page::decode::<TestHost>(&rig.peek(at, 1), DiscSector(at)).is_some())
        .unwrap();

    rig.forgive();
    Sample {
        records: Records::find(0..area.end.0, |start, len| rig.peek(start, len)),
        pages: [first, first + 1, first + 2],
        image: model.image(),
        rig,
    }
}

/// Changes fields of the newest index, and gives its pages the new digest. A change to a page alone would fail that.
fn forge_index(rig: &Rig, pages: [u32; 3], input: &mut Input<'_>) {
    let sectors = pages.map(|at| rig.peek(at, 1));
    let decoded = [0, 1, 2]
        .map(|index| Page::decode::<TestHost>(&sectors[index], DiscSector(pages[index])).unwrap());
    let mut header = decoded[0].header;
    let mut index = decoded.map(|page| page.payload).concat();

    for _ in 0..=input.byte() % 4 {
        let words = *input.pick(&[5, 14, 32, index.len() / 4]);
        let field: &mut [u8; 4] = index[4 * input.below(words)..].first_chunk_mut().unwrap();

        *field = input.change(u32::from_le_bytes(*field)).to_le_bytes();
    }
    header.digest = TestHost::xxh64(&index[..header.bytes as usize], 0);
    for ((number, at), payload) in (0..).zip(pages).zip(index.chunks(PAYLOAD_BYTES)) {
        let mut sector = vec![0; bytes(1)];

        Page {
            header,
            number,
            payload,
        }
        .encode::<TestHost>(&mut sector, DiscSector(at))
        .unwrap();
        rig.poke(at, &sector);
    }
}

pub(crate) fn run(input: &mut Input<'_>, tally: &mut Tally) {
    thread_local!(static MADE: OnceCell<Rc<Sample>> = const { OnceCell::new() });
    let sample = MADE.with(|made| made.get_or_init(|| make().into()).clone());
    let (rig, how, mode) = (sample.rig.copy(), input.byte(), input.byte());
    let (start, len) = (input.below(1800), input.below(300));

    TestHost::reset();
    if how & 1 == 0 {
        forge_index(&rig, sample.pages, input);
    } else {
        sample.records.forge(
            input,
            |start, record| rig.poke(start, record),
            |at| rig.damage(at, 1, Damage::Unreadable),
        );
    }
    rig.damage(
        start.try_into().unwrap(),
        u32::try_from(len).unwrap() + 1,
        Damage::Unreadable,
    );

    if let Some(mut archive) = tally.note(recover(&rig)) {
        // A forged summary can say anything of the volume, but no index can make a wrong byte pass.
        let is_right = |sector: optiblk_core::base::units::LogicalSector, data: &[u8]| {
            assert!(how & 1 != 0 || sample.image[bytes(sector.0)..].starts_with(data));
            Ok(())
        };

        tally.note(archive.export(is_right, &mut |_, _| {}));
        tally.note(
            repair::<TestHost>(archive, true, &mut |_, _| {}, &mut |_, _| {})
                .map_err(|error| format!("{error:#}")),
        );
    }
    Session::new(mode).run(&rig, tally);
}

/// Builds a mapfile from the words that one has, and from any bytes.
pub(crate) fn mapfile(input: &mut Input<'_>, tally: &mut Tally) {
    let (mut text, mut end) = (
        String::from(*input.pick(&["0 +\n", "# map\n0x0 ? 1\n", "0 F\r\n", ""])),
        0u64,
    );

    while !input.is_empty() {
        let len = u64::from(input.change(2048)) << input.pick(&[0, 0, 0, 11, 32]);
        let (state, how) = (*input.pick(&["+", "-", "?", "*", "/"]), input.byte());

        text += &match how % 32 {
            0 => String::from_utf8_lossy(input.slice(12)).into(),
            1 => format!("{} {len} {state}\n", end ^ 1),
            2..=16 => format!("{end:#x} {len:#x} {state} # note\n"),
            _ => format!("{end} 0{len:o} {state}\n"),
        };
        end = end.wrapping_add(len);
    }
    if let Some(map) = tally
        .note(Mapfile::parse(&text).map_err(|error| format!("{error:#}")))
        .filter(|map| map.end().0 > 0)
    {
        let (again, all) = (
            Mapfile::parse(&map.to_string()).unwrap(),
            Span::new(DiscSector(0), map.end()),
        );

        assert!(map.within(all).eq(again.within(all)));
    }
}
