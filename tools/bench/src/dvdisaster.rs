// SPDX-License-Identifier: GPL-2.0

//! The tool beside dvdisaster, on the same image with the same damage. Both run as programs, with one thread.

use crate::{is_wanted, row, row_at_least};
use optiblk_core::layout::common::Options;
use optiblk_testing::{bytes, Kind, Rig, Volume, MIB};
use std::{
    env,
    fs::{self, File},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

const NAME: &str = "Parity: beside dvdisaster";

/// The sectors of data, and those in a unit of damage.
const DATA: u32 = 1024 * MIB;
const UNIT: u32 = 16;

/// With this many roots, 23 of the 255 sectors in a code word are parity. Ours has 23 of 256 for 10%.
const ROOTS: &str = "23";

/// The CPU time of all children that have ended, in clock ticks.
fn child_ticks() -> f64 {
    let stat = fs::read_to_string("/proc/self/stat").unwrap();

    stat.rsplit_once(')')
        .unwrap()
        .1
        .split_whitespace()
        .skip(13)
        .take(2)
        .map(|field| field.parse::<f64>().unwrap())
        .sum()
}

/// The CPU time of the programs that `work` runs.
fn cpu_time(work: impl FnOnce()) -> f64 {
    let before = child_ticks();

    work();
    child_ticks() - before
}

struct Folder(tempfile::TempDir);

impl Folder {
    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Runs a program in the folder, and returns whether it has succeeded.
    fn run(&self, program: &Path, arguments: &str) -> bool {
        // dvdisaster prints a line for each wrong byte, which comes to gigabytes.
        Command::new(program)
            .args(arguments.split(' '))
            .current_dir(&self.0)
            .env("HOME", self.0.path())
            .stdout(Stdio::null())
            .status()
            .unwrap()
            .success()
    }

    fn optiblk(&self, arguments: &str) -> bool {
        self.run(
            &env::current_exe().unwrap().with_file_name("optiblk"),
            arguments,
        )
    }

    /// dvdisaster also fails after a repair that has succeeded.
    fn dvdisaster(&self, arguments: &str) -> bool {
        self.run(
            Path::new("dvdisaster"),
            &format!("-e theirs.ecc -x 1 --no-progress {arguments}"),
        )
    }

    fn are_equal(&self, one: &str, other: &str) -> bool {
        self.run(Path::new("cmp"), &format!("-s {one} {other}"))
    }

    /// Repairs damaged.iso in place. An image that has lost its anchors takes no writes, and is replaced by its copy.
    fn repair(&self) -> bool {
        self.optiblk("repair damaged.iso")
            || (self.optiblk("copy damaged.iso copy.iso")
                && fs::rename(self.path("copy.iso"), self.path("damaged.iso")).is_ok())
    }

    /// What dvdisaster puts into an image for a sector that it cannot read.
    fn dead_sector(&self) -> Vec<u8> {
        fs::write(self.path("dead.iso"), vec![0; bytes(32)]).unwrap();
        assert!(self.dvdisaster("--debug --old-ds-marker -i dead.iso --erase 0-1"));
        fs::read(self.path("dead.iso")).unwrap()[..bytes(1)].into()
    }

    /// Copies the image `from` to damaged.iso, and overwrites each of these `sectors` there with `fill`.
    fn damage(&self, from: &str, sectors: &[u32], fill: &[u8]) {
        fs::copy(self.path(from), self.path("damaged.iso")).unwrap();
        let file = File::options()
            .write(true)
            .open(self.path("damaged.iso"))
            .unwrap();

        for &sector in sectors {
            file.write_all_at(fill, bytes(sector) as u64).unwrap();
        }
    }
}

/// Writes a log with random data to ours.iso, and its recorded part to theirs.iso. Returns the sectors of that part.
fn make_images(folder: &Folder) -> u32 {
    let (rig, mut random) = (
        Rig::blank(Kind::Disk, DATA / 10 * 13, 0, 0).format(Some(DATA)),
        fastrand::Rng::with_seed(1),
    );
    let (mut volume, mut data) = (
        Volume::open(&rig, &Options::default()).unwrap(),
        vec![0; bytes(256)],
    );

    for start in (0..DATA).step_by(256) {
        random.fill(&mut data);
        volume.write(start, &data).unwrap();
    }
    volume.close().unwrap();
    let end = rig.attach().unwrap().status().log_end.0;

    for name in ["theirs.iso", "ours.iso"] {
        fs::write(folder.path(name), rig.peek(0, end)).unwrap();
    }
    File::options()
        .write(true)
        .open(folder.path("ours.iso"))
        .unwrap()
        .set_len(bytes(DATA / 10 * 13) as u64)
        .unwrap();
    end
}

/// The damaged sectors of each pattern in a recording that ends at `end`, and the byte that they get. Zeros stand for
/// unreadable sectors.
fn patterns(end: u32) -> Vec<(Vec<u32>, u8)> {
    let (parity, mut random) = (end / 10, fastrand::Rng::with_seed(2));
    let run = |start: u32| ((start..start + parity * 9 / 10).collect(), 0);
    let mut units = |start: u32, len: u32, sectors: u32| {
        let units = random.choose_multiple(
            start / UNIT..(start + len) / UNIT,
            (sectors / UNIT) as usize,
        );

        (
            units
                .into_iter()
                .flat_map(|unit| unit * UNIT..(unit + 1) * UNIT)
                .collect(),
            0,
        )
    };

    vec![
        run(end / 3),
        run(0),
        run(end - parity * 9 / 10),
        units(end / 2, parity * 3 / 2, parity * 3 / 8),
        units(0, end, parity / 4),
        // A radial scratch takes a sector from each turn of the spiral, and the turns grow longer.
        (
            std::iter::successors(Some(0), |at| Some(at + 30 + at / 20_000))
                .take_while(|&at| at < end)
                .collect(),
            0,
        ),
        (random.choose_multiple(0..end, (parity / 4) as usize), 0x5a),
    ]
}

pub(crate) fn all() {
    if !is_wanted(NAME) {
        return;
    }
    let folder = Folder(tempfile::tempdir().unwrap());
    let end = make_images(&folder);
    let encoding = cpu_time(|| assert!(folder.optiblk("protect ours.iso")))
        / cpu_time(|| {
            assert!(folder.dvdisaster(&format!("-i theirs.iso -mRS03 -o file -n{ROOTS} -c")))
        });
    let (mut ours, mut theirs, mut both, mut worst) = (0, 0, 0, 0.0_f64);

    let dead_sector = folder.dead_sector();

    assert!(folder.optiblk("export ours.iso volume"));
    for (sectors, fill) in patterns(end) {
        let filled = [fill; bytes(1)];

        folder.damage(
            "theirs.iso",
            &sectors,
            if fill == 0 { &dead_sector } else { &filled },
        );
        let their_time = cpu_time(|| _ = folder.dvdisaster("-i damaged.iso -f"));
        let is_theirs_whole = folder.are_equal("damaged.iso", "theirs.iso");

        folder.damage("ours.iso", &sectors, &filled);
        let our_time = cpu_time(|| _ = folder.repair());
        let is_ours_whole = folder.optiblk("check damaged.iso")
            && folder.optiblk("export --force damaged.iso repaired")
            && folder.are_equal("repaired", "volume");

        (ours, theirs) = (
            ours + u32::from(is_ours_whole),
            theirs + u32::from(is_theirs_whole),
        );
        if is_ours_whole && is_theirs_whole {
            (both, worst) = (both + 1, worst.max(our_time / their_time));
        }
    }
    assert!(theirs > 0, "dvdisaster has repaired nothing");
    row_at_least(&format!("{NAME}: optiblk repairs {ours} patterns of damage, and so many of the {theirs} that dvdisaster repairs"), "patterns", theirs.into(), || both.into());
    row(
        &format!("{NAME}: CPU time to encode 1 GiB, against its time"),
        "times",
        0.5,
        || encoding,
    );
    row(
        &format!("{NAME}: CPU time to repair, against its time, for the worst pattern"),
        "times",
        0.5,
        || worst,
    );
}
