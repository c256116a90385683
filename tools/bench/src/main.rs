// SPDX-License-Identifier: GPL-2.0

//! Benchmarks of the core on the simulator. Most count sectors and modelled time, so every run
//! gives the same figures. An argument picks the rows whose names contain it.

mod cache;
mod dvdisaster;
mod history;
mod log;
mod mdt;
mod parity;
mod responsiveness;
mod slip;
mod trace;

use optiblk_testing::Rig;

fn is_wanted(name: &str) -> bool {
    std::env::args()
        .nth(1)
        .is_none_or(|wanted| name.contains(&wanted))
}

/// Prints a row of the table, if its name is wanted. The figure must not exceed `target`.
fn row(name: &str, unit: &str, target: f64, measure: impl FnOnce() -> f64) {
    judge(name, unit, ("most", target, f64::le), measure);
}

/// Prints the row of a figure that must reach `target`.
fn row_at_least(name: &str, unit: &str, target: f64, measure: impl FnOnce() -> f64) {
    judge(name, unit, ("least", target, f64::ge), measure);
}

type Target = (&'static str, f64, fn(&f64, &f64) -> bool);

fn judge(name: &str, unit: &str, (bound, target, meets): Target, measure: impl FnOnce() -> f64) {
    if is_wanted(name) {
        let figure = measure();
        let verdict = if meets(&figure, &target) {
            ""
        } else {
            ", missed"
        };
        println!("| {name} | {figure:.2} {unit} | at {bound} {target}{verdict} |");
    }
}

/// Prints the row of a figure that has no target.
fn fact(name: &str, unit: &str, measure: impl FnOnce() -> f64) {
    if is_wanted(name) {
        println!("| {name} | {:.2} {unit} |  |", measure());
    }
}

/// The modelled seconds that `work` takes.
fn seconds<T>(rig: &Rig, work: impl FnOnce() -> T) -> f64 {
    let before = rig.stats().drive_time;
    work();
    rig.stats().drive_time.since(before).0 as f64 / 1e9
}

fn main() {
    log::room();
    log::rate();
    log::attach();
    log::maps();
    responsiveness::all();
    mdt::writes();
    mdt::times();
    slip::patent();
    slip::times();
    history::all();
    parity::all();
    dvdisaster::all();
    cache::opening();
    trace::all();
}
