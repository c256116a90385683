// SPDX-License-Identifier: GPL-2.0

//! Any text in the attributes of both modules. What is accepted is put to use.

use crate::{cache, discs::sample, input::Input, session::Session, simulator, Tally};
use optiblk_core::{
    base::host::Lock,
    cache::Settings,
    ondisc::superblock::LayoutKind,
    volume::attribute::{self, Expected},
};
use optiblk_sim::{
    attribute::{self as null, Harm, Pace},
    Nanos,
};

/// Bytes from 0x80 on stand for these, and 0xff for the byte that follows it.
const WORDS: [&str; 24] = [
    "0",
    "1",
    "512",
    "1073741823",
    "2147483648",
    "4294967295",
    "4294967296",
    "18446744073709551615",
    "0-",
    "5 ",
    ".",
    "\n",
    "all",
    "always",
    "real",
    "scratch ",
    "weak ",
    "unreadable ",
    "power-cut ",
    "reset ",
    "hang ",
    "flow-control,",
    "é",
    "00000000-0000-4000-8000-000000000000",
];

fn text(input: &mut Input<'_>) -> Vec<u8> {
    let len = *input.pick(&[1, 1, 2, 2, 3, 8, 100]);
    let (typed, mut text) = (&mut Input(input.slice(len)), Vec::new());
    while !typed.is_empty() {
        match typed.byte() {
            0xff => text.push(typed.byte()),
            byte @ 0x80.. => text.extend(WORDS[usize::from(byte) % WORDS.len()].bytes()),
            byte => text.push(byte),
        }
    }
    text
}

fn driver(input: &mut Input<'_>, tally: &mut Tally) {
    let (layout, mut settings) = (
        *input.pick(&[LayoutKind::Log, LayoutKind::Slip]),
        Settings::default(),
    );
    let (mut session, (disc, cache)) = (Session::new(input.byte()), cache::sample());
    while !input.is_empty() {
        let (which, page) = (input.byte() % 12, &text(input)[..]);
        let stored = match which {
            0 => attribute::path(page).map(drop),
            1 => attribute::buffer_sectors(page)
                .map(drop)
                .map_err(|_| Expected("a size")),
            2 => attribute::when(page).map(|when| settings.when = when),
            3 => attribute::number(page).map(|kib| settings.rate_kib = kib),
            4 => attribute::number(page).map(|kib| settings.distance_kib = kib),
            5 => attribute::number(page).map(|percent| settings.margin = percent),
            6 => attribute::fetch_size(page).map(|kib| settings.fetch_kib = kib),
            7 => attribute::point(page).map(|at| session.options.at = at),
            8 => attribute::sectors(page).map(|span| session.warm = span),
            9 => attribute::name(page).map(|name| session.mark = Some(name)),
            10 => attribute::step(page).map(|step| session.step = step),
            _ => attribute::disc(page).map(|id| _ = cache.with(|cache| cache.forget(id))),
        };
        tally.note(stored.map_err(|Expected(form)| form));
    }
    cache::play(&disc, &cache, settings);
    session.run(&sample(layout, 0).rig.copy(), &mut Tally::default());
}

fn null_drive(input: &mut Input<'_>, tally: &mut Tally) {
    let mut drive = simulator::loaded(input);
    while !input.is_empty() {
        let (which, page) = (input.byte() % 4, &text(input)[..]);
        tally.note(match which {
            0 => null::value(page).map(|pace: Pace| {
                assert_eq!(pace.to_string().parse(), Ok(pace));
                assert!(pace.delay(Nanos(u64::MAX)) >= pace.delay(Nanos(1)));
            }),
            1 => null::value(page).map(|quirks| drive.set_quirks(quirks)),
            2 => null::fault(page).map(|(fault, after)| drive.inject(fault, after)),
            _ => null::harm(page).and_then(|harm| match harm {
                Harm::Sectors(sectors, damage) => drive.damage(sectors, damage),
                Harm::Scratch(micrometres) => drive.scratch(micrometres).map(drop),
            }),
        });
        simulator::batter(
            &mut drive,
            &mut Input(input.slice(8)),
            &mut Tally::default(),
        );
    }
}

pub(crate) fn run(input: &mut Input<'_>, tally: &mut Tally) {
    match input.below(2) {
        0 => driver(input, tally),
        _ => null_drive(input, tally),
    }
}
