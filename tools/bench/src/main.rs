// SPDX-License-Identifier: GPL-2.0

//! Benchmarks of the core on the simulator. They count sectors and modelled time, so every run
//! gives the same figures. An argument picks the rows whose names contain it.

mod cache;
mod log;
mod mdt;

/// Prints a row of the table, if its name is wanted. The figure must not exceed `target`.
fn row(name: &str, unit: &str, target: f64, measure: impl FnOnce() -> f64) {
    if std::env::args()
        .nth(1)
        .is_none_or(|wanted| name.contains(&wanted))
    {
        let figure = measure();
        let verdict = if figure <= target { "" } else { ", missed" };
        println!("| {name} | {figure:.2} {unit} | at most {target}{verdict} |");
    }
}

fn main() {
    log::room();
    log::attach();
    mdt::writes();
    mdt::times();
    cache::opening();
}
