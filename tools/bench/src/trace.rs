// SPDX-License-Identifier: GPL-2.0

//! The cache on traces of real reads: P3 and P12, from Megiddo and Modha, "ARC: A Self-Tuning, Low Overhead
//! Replacement Cache", FAST 2003.

use crate::{row, seconds};
use optiblk_core::{base::units::DiscSector, cache::Settings, device::Drive};
use optiblk_testing::{bytes, Player, Rig, TestCache, MIB};
use plotters::prelude::*;
use std::{cell::LazyCell, collections::BTreeMap, ops::Range, path::PathBuf, process::Command};

const CACHE_MIB: [u32; 3] = [128, 512, 1024];
const FETCH_KIB: [u32; 5] = [32, 64, 128, 256, 512];

/// The drive time is noted after this many requests, and at the end.
const STAGES: [usize; 2] = [20_000, 60_000];
const DVD_SECTORS: u32 = 2_295_104;

/// Reads of whole sectors.
type Trace = [Range<u32>];

/// The reads that lie on a DVD. The trace counts blocks of 512 bytes.
fn load(name: &str) -> Option<Vec<Range<u32>>> {
    let path = PathBuf::from(std::env::var_os("OPTIBLK_CORPUS")?)
        .join(format!("traces/arc-{name}.lis.zst"));
    let output = Command::new("zstd").arg("-dc").arg(path).output().ok()?;
    let text = String::from_utf8(output.stdout).ok()?;
    let reads = text.lines().filter_map(|line| {
        let mut numbers = line.split_whitespace().map(str::parse::<u32>);
        let (block, blocks) = (numbers.next()?.ok()?, numbers.next()?.ok()?);
        Some(block / 4..(block + blocks).div_ceil(4)).filter(|read| read.end <= DVD_SECTORS)
    });
    output.status.success().then(|| reads.collect())
}

/// The drive time under a cache that keeps the most recently requested sectors. A miss reads from
/// its first missing sector to its last.
fn exact_lru(rig: &Rig, trace: &Trace, mib: u32) -> f64 {
    let (mut drive, mut buffer) = (rig.device(), Vec::new());
    let (mut used, mut by_age) = (vec![0u64; DVD_SECTORS as usize], BTreeMap::new());
    let mut clock = 0;
    seconds(rig, || {
        for read in trace {
            let mut missing = read.clone().filter(|&at| used[at as usize] == 0);
            if let Some(first) = missing.next() {
                buffer.resize(bytes(missing.next_back().unwrap_or(first) + 1 - first), 0);
                drive.read(DiscSector(first), &mut buffer, false).unwrap();
            }
            for at in read.clone() {
                clock += 1;
                by_age.remove(&std::mem::replace(&mut used[at as usize], clock));
                by_age.insert(clock, at);
            }
            while by_age.len() > (mib * MIB) as usize {
                used[by_age.pop_first().unwrap().1 as usize] = 0;
            }
        }
    })
}

/// The drive time under ours at each stage, recognising the disc included. A `fetch_kib` of zero is the default.
fn ours(rig: &Rig, trace: &Trace, mib: u32, fetch_kib: u32) -> [f64; 3] {
    let cache = TestCache::new(mib * MIB);
    let settings = Settings {
        fetch_kib,
        ..Settings::default()
    };
    let mut player = None;
    let mut time = seconds(rig, || {
        player = Player::plain(rig, Some(&cache), settings).ok()
    });
    let mut player = player.unwrap();
    let [first, second] = STAGES;

    [&trace[..first], &trace[first..second], &trace[second..]].map(|reads| {
        time += seconds(rig, || {
            for read in reads {
                player.read(read.start, read.end - read.start).unwrap();
                cache.fill();
            }
        });
        time
    })
}

fn rows(rig: &Rig, name: &str, lru_targets: Option<[f64; 3]>) {
    let trace = LazyCell::new(|| load(name).expect("the trace can be read"));

    for (index, mib) in CACHE_MIB.into_iter().enumerate() {
        let name = format!("ARC {name} trace, {mib} MiB cache: drive time against");
        let default = LazyCell::new(|| ours(rig, &trace, mib, 0));
        let fixed = LazyCell::new(|| FETCH_KIB.map(|kib| ours(rig, &trace, mib, kib)));

        if let Some(targets) = lru_targets {
            row(
                &format!("{name} exact LRU, which reads nothing ahead"),
                "times",
                targets[index],
                || default[2] / exact_lru(rig, &trace, mib),
            );
        }
        for (stage, when) in ["after 20,000 requests", "after 60,000", "at the end"]
            .into_iter()
            .enumerate()
        {
            row(
                &format!("{name} the best fixed --fetch, {when}"),
                "times",
                1.15,
                || {
                    default[stage]
                        / fixed
                            .iter()
                            .map(|times| times[stage])
                            .fold(f64::MAX, f64::min)
                },
            );
        }
    }
}

pub(crate) fn all() {
    if std::env::var_os("OPTIBLK_CORPUS").is_none() {
        return eprintln!("The ARC traces are left out, since OPTIBLK_CORPUS is not set");
    }
    let rig = LazyCell::new(|| Rig::filler(DVD_SECTORS));

    rows(&rig, "P3", Some([0.7, 0.27, 0.2]));
    rows(&rig, "P12", None);
    if let Some(path) = std::env::var_os("OPTIBLK_PLOT") {
        plot(&rig, &load("P3").unwrap(), path.into()).unwrap();
    }
}

/// Draws the drive time of the fetch sizes over the size of the cache.
fn plot(rig: &Rig, trace: &Trace, path: PathBuf) -> Result<(), Box<dyn std::error::Error>> {
    const SIZES: [u32; 6] = [64, 128, 256, 384, 512, 1024];
    let area = SVGBackend::new(&path, (720, 420)).into_drawing_area();
    area.fill(&WHITE)?;
    let axis = (56..1170u32).log_scale().with_key_points(SIZES.into());
    let mut chart = ChartBuilder::on(&area)
        .caption(
            "Drive time for the ARC P3 trace on a DVD",
            ("sans-serif", 22),
        )
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(56)
        .build_cartesian_2d(axis, 0.0..160.0)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .label_style(("sans-serif", 16))
        .y_label_formatter(&|minutes| format!("{minutes:.0}"))
        .x_desc("Cache size in MiB")
        .y_desc("Minutes")
        .draw()?;
    let lines = [
        (
            "LRU of what was requested",
            None,
            RGBColor(120, 120, 120),
            2,
        ),
        ("--fetch 32K", Some(32), RGBColor(230, 159, 0), 2),
        ("--fetch 128K", Some(128), RGBColor(0, 158, 115), 2),
        ("--fetch 512K", Some(512), RGBColor(204, 121, 167), 2),
        ("By default", Some(0), RGBColor(0, 82, 160), 4),
    ];
    for (label, fetch_kib, colour, width) in lines {
        let time = |mib| {
            fetch_kib.map_or_else(
                || exact_lru(rig, trace, mib),
                |kib| ours(rig, trace, mib, kib)[2],
            )
        };
        let style = colour.stroke_width(width);
        chart
            .draw_series(LineSeries::new(
                SIZES.map(|mib| (mib, time(mib) / 60.0)),
                style,
            ))?
            .label(label)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .label_font(("sans-serif", 16))
        .background_style(WHITE)
        .draw()?;
    Ok(area.present()?)
}
