// SPDX-License-Identifier: GPL-2.0

//! Manual pages and shell completions, from the definitions of the commands.

mod examples;

use crate::{mount, output, Cli};
use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::{
    roff::{bold, italic, roman, Roff},
    Man,
};
use examples::{EXAMPLES, GROUPS};
use std::{fs, path::Path};

/// The tool's syntax, with a help that lists the commands in groups.
pub(crate) fn syntax() -> Command {
    let cli = Cli::command();
    let line = |name: &str| {
        let about = cli
            .find_subcommand(name)
            .and_then(Command::get_about)
            .map(ToString::to_string);

        format!("  {name:13}{}\n", about.unwrap_or_default())
    };
    let groups = GROUPS
        .map(|(title, names)| {
            format!(
                "{title}:\n{}\n",
                names.split(' ').map(line).collect::<String>()
            )
        })
        .concat();
    let usage = "Usage: optiblk <COMMAND>\n       mount -t optiblk <DRIVE> <FOLDER>";

    cli.help_template(format!(
        "{{about}}\n\n{usage}\n\n{groups}Options:\n{{options}}{{after-help}}"
    ))
}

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

/// The words with which a user begins the command.
fn invocation(command: &Command) -> &str {
    match command.get_bin_name().unwrap_or(command.get_name()) {
        "mount.optiblk" => "mount -t optiblk",
        "umount.optiblk" => "umount",
        words => words,
    }
}

/// clap_mangen's own synopsis leaves out the values of options.
fn synopsis(command: &Command) -> Roff {
    let mut words = vec![bold(invocation(command))];

    for argument in command
        .get_arguments()
        .filter(|argument| !argument.is_hide_set())
    {
        let (open, close) = if argument.is_required_set() {
            (" ", "")
        } else {
            (" [", "]")
        };
        let option = argument
            .get_long()
            .map(|long| format!("--{long}"))
            .or(argument.get_short().map(|short| format!("-{short}")));
        let value = argument
            .get_value_names()
            .filter(|_| argument.get_action().takes_values())
            .map(|names| names.join(" "));
        let space = (option.is_some() && value.is_some()).then(|| roman(" "));

        words.extend(
            [
                Some(roman(open)),
                option.map(bold),
                space,
                value.map(italic),
                Some(roman(close)),
            ]
            .into_iter()
            .flatten(),
        );
    }
    words.extend(command.has_subcommands().then(|| italic(" COMMAND")));
    let mut roff = Roff::new();

    roff.control("SH", ["SYNOPSIS"]).text(words);
    roff
}

fn closing_sections(command: &Command) -> Roff {
    const EVERYDAY_EXAMPLES: usize = 12;

    let (mut roff, start) = (Roff::new(), format!("{} ", invocation(command)));
    let examples = EXAMPLES
        .lines()
        .filter(|line| start == "optiblk " || line.starts_with(&start));
    let word = start.split(' ').nth(1).unwrap_or_default();
    let group = GROUPS
        .iter()
        .find(|(_, names)| names.split(' ').any(|name| name == word))
        .unwrap_or(&GROUPS[0])
        .1;
    let related = group
        .split(' ')
        .filter(|&name| name != word)
        .map(|name| format!(", optiblk-{name}(8)"));

    roff.control("SH", ["EXAMPLES"]).control("nf", []);
    for line in examples.take(EVERYDAY_EXAMPLES) {
        roff.text([roman(line)]);
    }
    roff.control("fi", []).control("SH", ["SEE ALSO"]);
    roff.text([roman(format!(
        "optiblk(8), mount.optiblk(8){}, and the manual in /usr/share/doc/optiblk",
        related.collect::<String>()
    ))]);
    roff
}

fn write_pages(command: &Command, folder: &Path) -> Result<()> {
    let name = command.get_display_name().unwrap_or(command.get_name());
    let page = Man::new(command.clone())
        .section("8")
        .source(concat!("optiblk ", env!("CARGO_PKG_VERSION")))
        .manual("System Administration");
    let mut text = Vec::new();

    page.render_title(&mut text)?;
    page.render_name_section(&mut text)?;
    synopsis(command).to_writer(&mut text)?;
    page.render_description_section(&mut text)?;
    page.render_options_section(&mut text)?;
    if command.has_subcommands() {
        page.render_subcommands_section(&mut text)?;
    }
    if command.get_after_long_help().is_some() {
        page.render_extra_section(&mut text)?;
    }
    closing_sections(command).to_writer(&mut text)?;
    fs::write(folder.join(format!("{name}.8")), text)?;
    let mut shown = command
        .get_subcommands()
        .filter(|command| !command.is_hide_set());
    shown.try_for_each(|command| write_pages(command, folder))
}
