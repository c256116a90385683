// SPDX-License-Identifier: GPL-2.0

//! Manual pages and shell completions, from the definitions of the commands.

use crate::{mount, output, Cli};
use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use std::{fs, path::Path};

pub(crate) fn completions(shell: Shell) -> Result<()> {
    let cli = Cli::command();
    // The generators would offer the hidden commands too.
    let shown = cli
        .get_subcommands()
        .filter(|command| !command.is_hide_set());
    let mut command = Command::new("optiblk")
        .version(env!("CARGO_PKG_VERSION"))
        .subcommands(shown);
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "optiblk", &mut script);
    output::print(String::from_utf8(script)?.trim_end())
}

pub(crate) fn pages(folder: &Path) -> Result<()> {
    let write = || {
        fs::create_dir_all(folder)?;
        for command in [
            Cli::command(),
            mount::Mount::command(),
            mount::Unmount::command(),
        ] {
            let mut command = command.disable_help_subcommand(true);
            command.build();
            write_pages(&command, folder)?;
        }
        anyhow::Ok(())
    };
    write().with_context(|| folder.display().to_string())
}

fn write_pages(command: &Command, folder: &Path) -> Result<()> {
    let name = command.get_display_name().unwrap_or(command.get_name());
    let page = Man::new(command.clone())
        .section("8")
        .source(concat!("optiblk ", env!("CARGO_PKG_VERSION")))
        .manual("System Administration");
    let mut text = Vec::new();
    page.render(&mut text)?;
    fs::write(folder.join(format!("{name}.8")), text)?;
    let mut shown = command
        .get_subcommands()
        .filter(|command| !command.is_hide_set());
    shown.try_for_each(|command| write_pages(command, folder))
}
