// SPDX-License-Identifier: GPL-2.0

//! The groups in which `--help` lists the commands, and the examples of the manual pages.

/// The everyday commands come first.
pub(super) const GROUPS: [(&str, &str); 6] = [
    (
        "Everyday commands",
        "format status mark history publish check eject",
    ),
    ("Backups on many discs", "backup restore find catalog"),
    (
        "Protection and recovery",
        "protect repair copy export revert seal map",
    ),
    ("Devices and the cache", "attach detach serve cache"),
    ("Discs and drives", "probe scan notice null"),
    ("Other commands", "completions"),
];

/// A page shows the lines that begin with its command. Words are separated by single spaces.
pub(super) const EXAMPLES: &str = "\
optiblk format /dev/sr0 --label photos --mkfs ext4 --parity 10% --owner anna
optiblk format /dev/sr0 --keep
mount -t optiblk /dev/sr0 /mnt
mount -t optiblk -o at=2026-11 /dev/sr0 /mnt
optiblk status /mnt
optiblk mark /mnt 2026-11
optiblk history /mnt --marks
optiblk history /dev/sr0 --file letters/tax.odt
umount /mnt
optiblk publish /dev/sr0
optiblk check /dev/sr0 --files
optiblk eject /dev/sr0
optiblk backup /home/anna /dev/sr0 --set home --dry-run
optiblk backup /home/anna /dev/sr0 --set home
optiblk restore /dev/sr0 /tmp/back --set home --at yesterday --path letters
optiblk find tax.odt
optiblk catalog add /dev/sr0
optiblk catalog lost HOLIDAY_2009
optiblk catalog found HOLIDAY_2009
optiblk protect /dev/sr0 --parity 20%
optiblk repair /dev/sr0
optiblk copy /dev/sr0 photos.iso --mapfile photos.map
optiblk export /dev/sr0 photos.img --at 2026-11
optiblk revert /dev/sr0 2026-11
optiblk seal /dev/sr0 --publish
optiblk map /dev/sr0
optiblk attach /dev/sr0 --at 2026-11
optiblk detach /dev/optiblk0
optiblk serve /dev/sr0 --socket disc.sock
optiblk cache init /dev/sdb3
optiblk cache status /dev/sdb3
optiblk cache warm /dev/sr0
optiblk cache forget /dev/sdb3
optiblk probe /dev/sr0
optiblk scan /dev/sr0
optiblk notice /dev/sr0 --include readme.pdf
optiblk null add --timing real
optiblk null blank disc.img --media bd-r --size 256M
optiblk null load /dev/sr1 disc.img
optiblk null damage disc.img --sectors 150,200-215 --kind weak
optiblk null fault /dev/sr1 power-cut --after 20
optiblk null quirks /dev/sr1 fragile
optiblk null sessions disc.iso --starts 0,174
optiblk null stats /dev/sr1
optiblk null press /dev/sr1
optiblk null eject /dev/sr1
optiblk null remove /dev/sr1
optiblk completions bash";

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Cli;
    use clap::{CommandFactory, Parser};

    #[test]
    fn every_example_is_a_valid_command() {
        for line in EXAMPLES.lines().filter(|line| line.starts_with("optiblk")) {
            let error = Cli::try_parse_from(line.replace("anna", "root").split(' ')).err();

            assert!(error.is_none(), "{line}: {error:?}");
        }
    }

    #[test]
    fn every_command_is_in_one_group() {
        let cli = Cli::command();
        let mut commands: Vec<_> = cli
            .get_subcommands()
            .filter(|command| !command.is_hide_set())
            .map(|command| command.get_name())
            .collect();
        let mut grouped: Vec<_> = GROUPS
            .iter()
            .flat_map(|(_, names)| names.split(' '))
            .collect();

        commands.sort_unstable();
        grouped.sort_unstable();
        assert_eq!(commands, grouped);
    }
}
