// SPDX-License-Identifier: GPL-2.0

//! Any bytes from an NBD client. What is accepted must lie within the export.

use crate::{input::Input, Tally};
use optiblk::nbd::{negotiate, Command, Export, Reply, Request, MAX_PAYLOAD};

/// Changes a field of a message now and then.
fn field(input: &mut Input<'_>, usual: u32) -> u32 {
    if input.byte() % 16 == 1 {
        input.change(usual)
    } else {
        usual
    }
}

fn option(input: &mut Input<'_>, number: u32) -> Vec<u8> {
    let string = |input: &mut Input<'_>, text: &[u8]| {
        [
            &field(input, text.len().try_into().unwrap()).to_be_bytes(),
            text,
        ]
        .concat()
    };
    let data = match number {
        6 | 7 => [string(input, b"disc"), vec![0, 1, 0, 3]].concat(),
        9 | 10 => [
            string(input, b""),
            field(input, 1).to_be_bytes().into(),
            string(input, b"base:allocation"),
        ]
        .concat(),
        _ => Vec::new(),
    };
    let header = [
        field(input, number),
        field(input, data.len().try_into().unwrap()),
    ];

    [
        &b"IHAVEOPT"[..],
        header.map(u32::to_be_bytes).as_flattened(),
        &data,
    ]
    .concat()
}

fn request(input: &mut Input<'_>) -> Vec<u8> {
    let (kind, len) = (
        *input.pick(&[0, 1, 1, 3, 4, 6, 7, 7, 5]),
        2048 * u32::from(input.byte() % 4),
    );
    let start = 4096 * u32::from(input.byte());
    let words =
        [0x2560_9513, kind, 0, 7, 0, start, len].map(|usual| field(input, usual).to_be_bytes());
    let payload = vec![1; if kind == 1 { len as usize } else { 0 }];

    [words.as_flattened(), &payload].concat()
}

pub(crate) fn run(input: &mut Input<'_>, tally: &mut Tally) {
    let export = Export {
        bytes: *input.pick(&[0, 1 << 19, 1 << 41]),
        is_read_only: input.byte() % 8 == 0,
        is_rotational: false,
    };
    let mut stream = Vec::from(field(input, 3).to_be_bytes());

    for &number in *input.pick::<&[u32]>(&[&[1], &[7], &[8, 10, 7], &[3, 6, 9, 10, 5, 7]]) {
        stream.extend(option(input, number));
    }
    while !input.is_empty() {
        // Some of the input goes to the parser as it is.
        let len = usize::from(input.byte());

        stream.extend(if len < 8 {
            input.slice(4 * len).into()
        } else {
            request(input)
        });
    }
    let (mut rest, mut output) = (&stream[..], Vec::new());
    let Some(Some(session)) = tally.note(negotiate(&mut rest, &mut output, export)) else {
        return;
    };

    while let Some(Some(request)) = tally.note(Request::read(&mut rest, export, session)) {
        let (span, changes) = match &request.command {
            Ok(Command::Read(span)) => {
                assert!(!span.is_empty() && span.len().size() <= MAX_PAYLOAD.into());
                (*span, false)
            }
            Ok(Command::Write(span, data)) => {
                assert!(!span.is_empty() && span.len().bytes() == data.len());
                (*span, true)
            }
            Ok(Command::Zero(span)) => (*span, true),
            Ok(Command::BlockStatus(span, _)) => (*span, false),
            Ok(Command::Flush) | Err(_) => Default::default(),
        };
        let reply = request.command.map_or_else(Reply::Failed, |_| Reply::Done);

        assert!(span.is_empty() || span.end.offset().size() <= export.bytes);
        assert!(!(changes && export.is_read_only));
        reply.write(&mut output, request.cookie, session).unwrap();
    }
}
