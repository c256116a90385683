// SPDX-License-Identifier: GPL-2.0

//! The Python reader that lies on every disc decodes every layout.

use super::{attach, filled, kinds, Conforming, SECTORS};
use optiblk_core::{device::Drive, ondisc::superblock::LayoutKind};
use optiblk_testing::{bytes, pattern, workload, Kind, Model, Op, Rig};
use std::{fs, process::Command, thread};

for_each_layout!(
    the_python_reader_extracts_a_volume_with_defects_after_a_detach_and_after_a_crash,
    the_python_reader_agrees_with_the_driver_after_a_power_cut_inside_a_flush,
    the_python_reader_lists_a_sector_that_is_wrong_and_fails,
    the_python_reader_advises_a_repair_only_for_a_log,
);

/// Runs the reader on an `image`, and returns its output or its complaint.
pub(crate) fn python(image: &[u8], arguments: &[&str]) -> Result<Vec<u8>, String> {
    let (output, complaint) = python_outcome(image, arguments);

    complaint.map_or(Ok(output), Err)
}

/// Runs the reader on an `image`, and returns its output, and also its complaint if it has failed.
pub(crate) fn python_outcome(image: &[u8], arguments: &[&str]) -> (Vec<u8>, Option<String>) {
    let path = format!(
        "{}/{}.img",
        env!("CARGO_TARGET_TMPDIR"),
        thread::current().name().unwrap()
    );
    let reader = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../reader/optiblk-reader.py"
    );

    fs::write(&path, image).unwrap();
    let output = Command::new("python3")
        .args([reader, &path])
        .args(arguments)
        .output()
        .unwrap();

    fs::remove_file(path).unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr).into();

    (
        output.stdout,
        (!output.status.success()).then_some(complaint),
    )
}

/// All that the medium stores.
pub(crate) fn image(rig: &Rig) -> Vec<u8> {
    rig.peek(0, rig.device().medium().unwrap().capacity.0)
}

fn the_python_reader_extracts_a_volume_with_defects_after_a_detach_and_after_a_crash<
    L: Conforming,
>() {
    for (kind, seed) in kinds::<L>().into_iter().zip(0..) {
        // One defect of a disk is longer than the slips in a row that the spares of `slip` allow.
        let defects = if kind == Kind::Disk { 0 } else { 10_000 };
        let (rig, mut model) = (
            L::formatted(kind, SECTORS, defects, seed),
            Model::new(SECTORS),
        );

        for detaches in [true, false] {
            let mut volume = attach::<L>(&rig).unwrap();

            // A new `mdt` volume has a notice of its own there.
            model.run(&mut volume, &[Op::Write(16, 16)]).unwrap();
            model
                .run(
                    &mut volume,
                    &workload(seed + u64::from(detaches), SECTORS, 80),
                )
                .unwrap();
            model.run(&mut volume, &[Op::Flush]).unwrap();
            if detaches {
                volume.close().unwrap();
            }
            rig.power_cycle();
            assert!(
                python(&image(&rig), &["volume"]).unwrap() == model.image(),
                "{kind:?} {detaches}"
            );
        }
    }
}

fn the_python_reader_agrees_with_the_driver_after_a_power_cut_inside_a_flush<L: Conforming>() {
    let (base, model) = filled::<L>(Kind::Disk);

    for cut in (0..).step_by(2) {
        let rig = base.copy();
        let mut volume = attach::<L>(&rig).unwrap();

        rig.cut_power(cut);
        let result = model.clone().run(
            &mut volume,
            &[Op::Write(10, 30), Op::Write(500, 3), Op::Flush],
        );

        rig.power_cycle();
        let found = python(&image(&rig), &["volume"]).unwrap();

        assert!(
            found == attach::<L>(&rig).unwrap().read(0, SECTORS).unwrap(),
            "{cut}"
        );
        if result.is_ok() {
            break;
        }
    }
}

/// The image of a volume whose sector 100 has rotted.
fn rotted_image<L: Conforming>() -> Vec<u8> {
    let mut image = image(&filled::<L>(L::DISCS[0]).0);
    let wanted = pattern(100, 1, 1);

    image
        .chunks_mut(bytes(1))
        .filter(|sector| **sector == wanted)
        .for_each(|sector| sector[7] ^= 1);
    image
}

fn the_python_reader_lists_a_sector_that_is_wrong_and_fails<L: Conforming>() {
    let complaint = python(&rotted_image::<L>(), &["volume"]).unwrap_err();
    let (first, last) = complaint
        .split(';')
        .next()
        .unwrap()
        .trim()
        .rsplit(' ')
        .next()
        .unwrap()
        .split_once('-')
        .unwrap();

    assert!(
        (first.parse().unwrap()..=last.parse().unwrap()).contains(&100),
        "{complaint}"
    );
}

fn the_python_reader_advises_a_repair_only_for_a_log<L: Conforming>() {
    let image = rotted_image::<L>();
    let complaint = python(&image, &["volume"]).unwrap_err();
    // The superblock in sector 32 begins with the number of the layout.
    let is_log = image[bytes(32)] == LayoutKind::Log as u8;

    assert_eq!(complaint.contains("IMAGE repair"), is_log, "{complaint}");
}
