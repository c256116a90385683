// SPDX-License-Identifier: GPL-2.0

//! Cutting the power during a workload, and checking what is left. Each layout's own tests choose
//! workloads that reach that layout's records.

use super::{attach, options, reattach, Conforming};
use optiblk_core::layout::common::Options;
use optiblk_testing::{Model, Op, Player, Rig};

/// Attaches, works and detaches, and cuts the power this many `commands` after the attach. Returns
/// whether the work got to its end.
pub(crate) fn survives<L: Conforming>(
    rig: &Rig,
    model: &mut Model,
    ops: &[Op],
    options: &Options,
    commands: u64,
) -> bool {
    let mut volume = Player::<L>::open(rig, options).unwrap();

    rig.cut_power(commands);
    let finished = model.run(&mut volume, ops).and_then(|()| volume.close());

    if finished.is_ok() {
        model.flushed();
    }
    rig.power_cycle();
    assert_eq!(rig.stats().violations, 0);
    finished.is_ok()
}

/// Attaches after these power `cuts`, and checks that nothing flushed is lost and that writes are taken.
pub(crate) fn recover<L: Conforming>(rig: &Rig, model: &mut Model, cuts: &[u64]) -> Player<L> {
    let mut volume = attach(rig).unwrap_or_else(|error| panic!("cuts {cuts:?}: {error}"));

    if L::has_excusable_doubt(rig, &volume) {
        let accepting = Options {
            accept_loss: true,
            ..options()
        };

        volume = Player::open(rig, &accepting).unwrap();
    }
    model.check_recovered(&mut volume);
    assert_eq!(
        volume.engine.status().outline().unwrap().read_only,
        None,
        "cuts {cuts:?}"
    );
    volume
}

/// A power cut at every command of a workload, each followed by cuts during a second workload.
pub(crate) struct Campaign<'a> {
    pub(crate) options: Options,
    pub(crate) first: &'a [Op],
    /// Makes the second workload, given what the first has left.
    pub(crate) second: &'a dyn Fn(&Model) -> Vec<Op>,
    /// The commands between two cuts of the second workload. The first cut decides where they begin.
    pub(crate) stride: usize,
    /// What the volume must still take after the second workload.
    pub(crate) last: &'a [Op],
}

impl Campaign<'_> {
    /// Runs on copies of `base`, which holds `flushed`. Returns the figures after the whole first workload.
    pub(crate) fn run<L: Conforming>(&self, base: &Rig, flushed: &Model) -> L::Status {
        let mut cases = 0;

        for first in 0.. {
            let (rig, mut model) = (base.copy(), flushed.clone());
            let finished = survives::<L>(&rig, &mut model, self.first, &self.options, first);
            let status = recover::<L>(&rig, &mut model, &[first]).status();

            cases += self.cut_again::<L>(&rig, &model, first);
            if finished {
                let least = if self.stride == 1 { 4 * first } else { first };

                assert!(first > 40 && cases > least, "{first} cuts, {cases} cases");
                println!("{first} cuts, and {cases} more afterwards");
                return status;
            }
        }
        unreachable!()
    }

    /// Returns the number of second cuts.
    fn cut_again<L: Conforming>(&self, base: &Rig, recovered: &Model, first: u64) -> u64 {
        let ops = (self.second)(recovered);
        let cuts = (first % self.stride as u64..).step_by(self.stride);

        for (second, cases) in cuts.zip(1..) {
            let (rig, mut model) = (base.copy(), recovered.clone());
            let finished = survives::<L>(&rig, &mut model, &ops, &self.options, second);
            let mut volume = recover::<L>(&rig, &mut model, &[first, second]);

            if finished {
                model.run(&mut volume, self.last).unwrap();
                let status = reattach(&rig, volume, &model).engine.status();

                assert!(
                    status.outline().unwrap().notice.is_none(),
                    "cuts {first}, {second}: {status}"
                );
                return cases;
            }
        }
        unreachable!()
    }
}
