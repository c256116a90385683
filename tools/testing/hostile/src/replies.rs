// SPDX-License-Identifier: GPL-2.0

//! A drive that answers some commands with anything.

use crate::{
    discs::{sample, SAMPLES},
    input::Input,
    session::Session,
    Tally,
};
use optiblk_core::{
    base::units::Sectors,
    device::{
        mmc::{self, Data, Tray},
        Result,
    },
    layout::common::format::Plan,
    ondisc::superblock::LayoutKind,
    ops::format::format,
};
use optiblk_sim::Media;
use optiblk_testing::{pattern, Kind, Rig, TestHost, MIB};

const READ: u8 = 0x28;

/// The commands that the core sends. Those that it parses the reply of stand twice.
const OPCODES: [u8; 24] = [
    0x00, 0x03, 0x04, 0x1b, 0x23, 0x23, 0x25, 0x25, READ, 0x2a, 0x2e, 0x2f, 0x35, 0x43, 0x43, 0x46,
    0x46, 0x51, 0x51, 0x52, 0x52, 0x52, 0x5a, 0x5b,
];

/// What becomes of the replies to one command.
struct Lie {
    opcode: u8,
    /// It counts them down, and then changes this many.
    honest: u8,
    times: u32,
    how: u8,
    details: [u8; 8],
}

impl Lie {
    fn new(input: &mut Input<'_>) -> Self {
        Self {
            opcode: *input.pick(&OPCODES),
            honest: input.byte() % 16,
            times: *input.pick(&[1, 3, 1000]),
            how: input.byte(),
            details: input.bytes(),
        }
    }

    fn tell(&mut self, data: &mut Data<'_>, result: Result<usize>) -> Result<usize> {
        if self.honest > 0 || self.times == 0 {
            self.honest = self.honest.saturating_sub(1);
            return result;
        }
        self.times -= 1;
        let details = &mut Input(&self.details);
        match (self.how % 8, data) {
            (0, _) => mmc::outcome(details.byte() % 16, details.byte(), details.0).and(result),
            (1, _) => {
                let [format, key, asc, ascq, high, low, ..] = details.bytes::<8>();
                let sense = [
                    0x70 | (format & 0x83),
                    0,
                    key,
                    0,
                    0,
                    high,
                    low,
                    10,
                    0,
                    0,
                    0,
                    0,
                    asc,
                    ascq,
                    0,
                    format,
                    high,
                    low,
                ];
                mmc::outcome(0, 2, &sense).and(result)
            }
            (2, _) => result.map(|moved| details.below(moved + 1)),
            (_, Data::In(reply)) if reply.len() >= 4 => {
                let offset = details.below(reply.len().min(64) - 3);
                let field = reply[offset..].first_chunk_mut().unwrap();
                *field = details.change(u32::from_be_bytes(*field)).to_be_bytes();
                result.or(Ok(reply.len()))
            }
            _ => result.or(Ok(0)),
        }
    }
}

pub(crate) fn run(input: &mut Input<'_>, tally: &mut Tally) {
    const METHODS: [LayoutKind; 3] = [LayoutKind::Log, LayoutKind::Mdt, LayoutKind::Slip];
    let (choice, mode) = (input.below(10 + Media::ALL.len()), input.byte());
    let rig = match choice {
        0..9 => sample(METHODS[choice / 3], choice % (SAMPLES - 1))
            .rig
            .copy(),
        9 => Rig::pressed(&pattern(0, 1000, 1), &[600]),
        _ => Rig::blank(
            Kind::Sequential(Media::ALL[choice - 10]),
            16 * MIB,
            0,
            mode.into(),
        ),
    };
    let mut lies: Vec<_> = (0..8)
        .map_while(|_| (!input.is_empty()).then(|| Lie::new(input)))
        .collect();
    rig.set_quirk(move |cdb, data, result| {
        let told = lies.iter_mut().filter(|lie| lie.opcode == cdb[0]);
        told.fold(result, |result, lie| lie.tell(data, result))
    });
    let mut tray = Tray::<TestHost, _>::new(rig.clone());
    let _ = (tray.poll(true), tray.track(1), tray.lock(true));
    if choice > 9 {
        let plan = Plan {
            sectors: Some(Sectors(1000)),
            ..Plan::default()
        };
        let _ = format::<TestHost>(&mut rig.device(), &plan).map_err(|error| error.to_string());
    }
    Session::new(mode).run(&rig, tally);
}
