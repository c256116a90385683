// SPDX-License-Identifier: GPL-2.0

//! `optiblk publish`.

use crate::{
    device::Device,
    mounted::Mounted,
    output, point, protecting, size,
    target::{Kind, Target},
};
use anyhow::{bail, ensure, Context, Result};
use clap::Args;
use jiff::Timestamp;
use optiblk::{
    archive::Archive,
    guide::Texts,
    publish::{publish, Ending, Report, State},
    tree::Tree,
    Process,
};
use optiblk_core::{
    base::{host::Host, units::PointNumber},
    layout::common::Options,
    ondisc::superblock::Superblock,
    volume::Status,
};
use serde_json::{json, Value};
use std::path::{Path, PathBuf};

#[derive(Args)]
pub(crate) struct Command {
    /// An optical drive with a log volume that is not attached
    target: PathBuf,
    /// The state to publish: a number, a name or a time from 'optiblk history' [default: the present]
    #[arg(long, value_name = "POINT")]
    at: Option<String>,
    /// Print a JSON object
    #[arg(long)]
    json: bool,
}

/// The folder of a published tree in which the disc explains itself.
const GUIDE_FOLDER: &str = ".optiblk";

fn add_guide(path: &Path, tree: &mut Tree, superblock: &Superblock, point: PointNumber) {
    let texts = Texts::for_publication(superblock.label, superblock.created, point, Process::now());
    let name = tree.add_folder(GUIDE_FOLDER, &texts.files(), Timestamp::now());

    output::tell_all(
        path,
        (name != GUIDE_FOLDER).then(|| {
            format!("the volume has its own /{GUIDE_FOLDER}, so the disc's readme goes to /{name}")
        }),
    );
}

/// Publishes the volume at `path` as it is `at` a point or at present, with the `ending` for its superblock.
pub(crate) fn publish_target(
    path: &Path,
    at: Option<&str>,
    ending: &dyn Fn(&Superblock) -> Ending,
    force: bool,
) -> Result<Report> {
    Device::refuse_attached(path, "publish")?;
    let target = Target::new(path)?;

    match target.kind {
        _ if target.needs_null_drive() => bail!("this is the image of a null disc: put it in a drive with 'optiblk null load', and name the drive"),
        Kind::Optical | Kind::NullImage => {}
        Kind::Block | Kind::Image => bail!("only a write-once disc can be published; 'optiblk export' makes a plain image of any volume"),
    }
    let options = Options {
        read_only: true,
        at: at.map(|at| point::number(at, path)).transpose()?,
        ..Options::default()
    };
    let drive = target.open_to_read()?;
    let mut archive = output::spin(format!("reading {}", path.display()), || {
        Archive::open(drive, &options)
    })?;
    let Status::Log(status) = archive.status() else {
        bail!("only a log volume, on a write-once disc that is written in order, can be published");
    };
    let (point, recovery) = (status.point.number, status.condition.recovery);

    let ending = ending(&status.condition.superblock);

    output::tell_all(path, archive.notices());
    ensure!(
        point != PointNumber::NONE,
        "nothing has been written to this volume yet"
    );
    ensure!(
        !recovery.torn || force,
        "a part of point {point} was torn by a power cut; {}",
        match ending {
            Ending::Seal(_) => "'optiblk revert' goes back to an earlier point, and --force publishes this one as it is",
            Ending::GoOn => "choose another from 'optiblk history' with --at",
        }
    );
    if matches!(ending, Ending::Seal(_)) {
        recovery.check_end(force)?;
    }
    // After a power cut, data may follow the newest point. It belongs to no state, and is left out.
    if options.at.is_none() {
        drop(archive);
        archive = Archive::open(
            target.open_to_read()?,
            &Options {
                at: Some(point),
                ..options
            },
        )?;
    }
    let (placement, id) = (archive.placement()?, status.condition.superblock.id());

    drop(archive);
    let mounted = Mounted::attach(path, Some(point), false)?.mount()?;
    let (mut tree, problems) = mounted.scan()?;

    if let Some(problem) = problems.first() {
        bail!(
            "{} cannot be published: {}",
            output::plain(&problem.path.to_string_lossy()),
            problem.error
        );
    }
    mounted.check_data_is_on_disc(path, point, &tree)?;
    drop(mounted);
    add_guide(path, &mut tree, &status.condition.superblock, point);

    let (mut drive, bar) = (
        target.open(true)?,
        output::share(format!("publishing {}", path.display())),
    );
    let state = State {
        volume: id,
        point,
        tree: &tree,
        placement: &placement,
    };
    let report = publish::<Process>(&mut drive, &state, ending, force, &mut |done, all| {
        bar.set_length(all);
        bar.set_position(done);
    })?;

    drop(bar);
    let omissions = report
        .omissions
        .iter()
        .map(|omission| output::plain(&format!("{}: {}", omission.path.display(), omission.what)));

    output::tell_all(path, omissions);
    Ok(report)
}

/// What a publish has done, in words.
pub(crate) fn describe(report: &Report) -> String {
    let publication = report.publication;

    format!(
        "published point {}: {} file(s) in {} folder(s), with {} of descriptors",
        publication.point,
        publication.files,
        publication.folders,
        size::human(report.descriptors.size())
    )
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        let name = self.target.display();
        let report = publish_target(&self.target, self.at.as_deref(), &|_| Ending::GoOn, false)
            .with_context(|| name.to_string())?;

        self.print(&report)?;
        protecting::after_writing(&self.target)
    }

    fn print(&self, report: &Report) -> Result<()> {
        let name = self.target.display();

        if !self.json {
            output::tell(format_args!(
                "{name}: eject and reload the disc before you mount the drive itself"
            ));
            return output::print(format_args!("{name}: {}", describe(report)));
        }
        let omissions = report.omissions.iter().map(
            |omission| json!({"path": omission.path.to_string_lossy(), "what": omission.what}),
        );
        let object = json!({
            "target": self.target.to_string_lossy(),
            "point": report.publication.point.0,
            "files": report.publication.files,
            "folders": report.publication.folders,
            "descriptor_bytes": report.descriptors.size(),
            "omissions": omissions.collect::<Value>(),
        });

        output::print(format_args!("{object:#}"))
    }
}
